//! A master and a broker, and what the tests ask of their members.

use std::ops::Deref;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Kind, Master, Nats, Sidecar, nearcopy, until};

pub(super) const ITEMS: &str = "
    CREATE TABLE item (id integer PRIMARY KEY, n integer);
    INSERT INTO item VALUES (1, 10), (2, 20), (3, 30);";
/// What a relay logs of a table that it has read from the master, and a member of a snapshot.
pub(super) const SCANNED: &str = "copied table=";
pub(super) const LOADED: &str = "copied from the fleet";

pub(super) struct Rig {
    pub(super) master: Master,
    pub(super) nats: Nats,
}

impl Rig {
    /// The master has a server of its own, since slots are named for the whole of one.
    pub(super) fn new(kind: Kind, schema: &str) -> Self {
        Self { master: Master::private(kind, schema), nats: Nats::new("") }
    }

    pub(super) fn config(&self, config: &str) -> String {
        format!("fleet = '{}'\n{config}", self.nats.url())
    }

    /// A member that may not be ready.
    pub(super) fn start(&self, config: &str) -> Member {
        Member(Sidecar::at(&self.master, &self.master.url, &self.config(config)))
    }

    /// A member that follows. The first is the relay.
    pub(super) fn join(&self, config: &str) -> Member {
        let member = self.start(config);
        member.await_following();
        member
    }

    /// Runs a command that does not need a sidecar, and returns its exit code and what it printed.
    pub(super) fn command(&self, command: &str, url: &str, config: &str) -> (i32, String) {
        run(command, url, &self.config(config))
    }

    /// Waits until the member's `item` table is the master's.
    #[track_caller]
    pub(super) fn await_items(&self, member: &Member) {
        member.await_equal(&self.master, "item", "id, n");
    }
}

pub(super) fn run(command: &str, url: &str, config: &str) -> (i32, String) {
    let directory = tempfile::tempdir().unwrap();
    let config = format!("master = {}\nlisten = '127.0.0.1:0'\n{config}", json!(url));
    std::fs::write(directory.path().join("nearcopy.toml"), config).unwrap();
    let output = nearcopy(directory.path()).arg(command).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

pub(super) struct Member(pub(super) Sidecar);

impl Deref for Member {
    type Target = Sidecar;

    fn deref(&self) -> &Sidecar {
        &self.0
    }
}

impl Member {
    pub(super) fn fleet(&self) -> Value {
        self.status()["fleet"].clone()
    }

    pub(super) fn is_relay(&self) -> bool {
        self.metric("fleet_is_relay") == 1.0
    }

    pub(super) fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").text;
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("nearcopy_{name} ")));
        value.unwrap_or_else(|| panic!("no metric {name}")).parse().unwrap()
    }

    pub(super) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    pub(super) fn kill(&mut self) {
        self.0.stop(Signal::KILL);
    }

    #[track_caller]
    pub(super) fn await_following(&self) {
        self.await_ready();
        self.await_current();
        until("it follows", || self.status()["feed"]["state"] == "following");
    }

    pub(super) fn as_of(&self, table: &str) -> Option<SystemTime> {
        time(&self.table_status(table)["current_as_of"])
    }

    /// Waits until it says that each table with a feed is current as of this call.
    #[track_caller]
    pub(super) fn await_current(&self) {
        let now = Some(SystemTime::now());
        let is_current = |table: &Value| match table["reason"].as_str() {
            Some(reason) => table["state"] == "skipped" || reason.contains("not followed"),
            None => table["followed"] == true && time(&table["current_as_of"]) >= now,
        };
        until("its tables are current", || {
            self.status()["tables"].as_array().unwrap().iter().all(is_current)
        });
    }

    /// The rows as the master's client prints them, or the problem.
    pub(super) fn rows(&self, table: &str, columns: &str) -> String {
        let columns = Vec::from_iter(columns.split(", "));
        let query = json!({ "select": columns, "order": [columns[0]], "limit": 10_000 });
        let reply = self.post(&format!("/v1/tables/{table}/query"), query);
        let Some(rows) = reply.json["rows"].as_array() else { return reply.text };

        let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let line =
            |row: &Value| Vec::from_iter(columns.iter().map(|name| cell(&row[name]))).join("|");
        Vec::from_iter(rows.iter().map(line)).join("\n")
    }

    #[track_caller]
    pub(super) fn await_equal(&self, master: &Master, table: &str, columns: &str) {
        let expected = master.sql(&format!("SELECT {columns} FROM {table} ORDER BY 1"));
        until(&format!("{table} is the master's"), || self.rows(table, columns) == expected);
    }
}

/// The time in a status, which has it to the millisecond below.
pub(super) fn time(value: &Value) -> Option<SystemTime> {
    let time: jiff::Timestamp = value.as_str()?.parse().unwrap();
    Some(SystemTime::UNIX_EPOCH + Duration::from_millis(time.as_millisecond().try_into().unwrap()))
}

/// Waits until just one of `members` is the relay, and returns its place among them.
#[track_caller]
pub(super) fn await_relay(members: &[&Member]) -> usize {
    let mut relays = Vec::new();
    until("there is one relay", || {
        relays = Vec::from_iter((0..members.len()).filter(|at| members[*at].is_relay()));
        relays.len() == 1
    });
    relays[0]
}

/// SQL for 1,024 characters that do not compress much, made from `seed`.
pub(super) fn noise(seed: &str) -> String {
    let parts = (0..32).map(|part| format!("md5(concat({seed}, '-{part}'))"));
    format!("concat({})", Vec::from_iter(parts).join(", "))
}
