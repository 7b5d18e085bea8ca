//! The bank's tables, and its clients, which hold each member to the promises.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, RwLock};
use rand::Rng;
use serde_json::{Value, json};

use crate::fleet::rig::{noise, time};
use crate::harness::Master;

/// Each teller has two accounts of its own. The backdoor moves money among the others.
const TELLERS_ACCOUNTS: usize = 6;
const ACCOUNTS: usize = 20;
/// Each transfer by the backdoor counts itself here.
const CLOCK: usize = ACCOUNTS;
const PAUSE: Duration = Duration::from_millis(30);

pub(super) struct Books<'a> {
    pub(super) master: &'a Master,
    /// When the clock was known to have reached each count.
    counts: Mutex<Vec<(SystemTime, i64)>>,
}

impl<'a> Books<'a> {
    pub(super) fn open(master: &'a Master) -> Self {
        master.sql(
            "CREATE TABLE account (id integer PRIMARY KEY, balance integer, moves integer);
             CREATE TABLE ballast (id integer PRIMARY KEY, round integer, body text)",
        );
        master.generate("account", "i, 0, 0", ACCOUNTS);
        master.generate("ballast", "i, 0, ''", 2000);
        Self { master, counts: Mutex::default() }
    }

    /// It does nothing while the master is down.
    pub(super) fn transfer_by_backdoor(&self, random: &mut impl Rng) {
        let [from, to] = [(); 2].map(|()| random.random_range(TELLERS_ACCOUNTS + 1..CLOCK));
        let add = |id, amount| {
            format!(
                "UPDATE account SET balance = balance + {amount}, moves = moves + 1 WHERE id = {id};"
            )
        };
        let amount = random.random_range(1..100);
        let transfer =
            format!("BEGIN; {} {} {} COMMIT;", add(from, -amount), add(to, amount), add(CLOCK, 0));
        let script = format!("{transfer} SELECT moves FROM account WHERE id = {CLOCK}");

        let output =
            self.master.server().statement(Some(&self.master.name), &script).output().unwrap();
        if let Ok(count) = String::from_utf8_lossy(&output.stdout).trim().parse() {
            self.counts.lock().push((SystemTime::now(), count));
        }
        std::thread::sleep(PAUSE);
    }

    pub(super) fn commit_many_messages(&self) {
        self.master
            .sql(&format!("UPDATE ballast SET round = round + 1, body = {}", noise("id, round")));
    }

    fn count_at(&self, time: SystemTime) -> i64 {
        self.counts
            .lock()
            .iter()
            .rev()
            .find(|(known, _)| *known <= time)
            .map_or(0, |(_, count)| *count)
    }
}

/// A client of a member that may be dead or paused.
struct Client<'a> {
    address: &'a RwLock<String>,
    agent: ureq::Agent,
}

struct Reply {
    status: u16,
    is_visible: bool,
    json: Value,
}

impl<'a> Client<'a> {
    fn new(address: &'a RwLock<String>) -> Self {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        Self { address, agent: config.timeout_global(Some(Duration::from_secs(10))).build().into() }
    }

    fn call(&self, path: &str, body: Option<Value>) -> Option<Reply> {
        let url = format!("{}{path}", self.address.read());
        let reply = match body {
            Some(body) => self
                .agent
                .post(url)
                .header("content-type", "application/json")
                .send(body.to_string()),
            None => self.agent.get(url).call(),
        };
        let (head, mut body) = reply.ok()?.into_parts();
        let json = serde_json::from_str(&body.read_to_string().ok()?).unwrap();
        Some(Reply {
            status: head.status.as_u16(),
            is_visible: !head.headers.contains_key("nearcopy-visible"),
            json,
        })
    }

    /// A member that answers at all must answer a read.
    fn read(&self, path: &str, body: Option<Value>) -> Option<Value> {
        let reply = self.call(path, body)?;
        assert_eq!(reply.status, 200, "{}", reply.json);
        Some(reply.json)
    }
}

pub(super) struct Teller<'a> {
    client: Client<'a>,
    accounts: [usize; 2],
    acknowledged: i64,
    in_doubt: i64,
}

impl<'a> Teller<'a> {
    pub(super) fn new(number: usize, address: &'a RwLock<String>) -> Self {
        let accounts = [2 * number + 1, 2 * number + 2];
        Self { client: Client::new(address), accounts, acknowledged: 0, in_doubt: 0 }
    }

    pub(super) fn work(mut self, runs: impl Fn() -> bool) -> Self {
        while runs() {
            self.transfer();
            std::thread::sleep(PAUSE);
        }
        self
    }

    fn transfer(&mut self) {
        let add = |id: usize, amount: i64| {
            let row = json!({ "balance": { "$add": amount }, "moves": { "$add": 1 } });
            json!({ "op": "update", "table": "account", "key": [id], "row": row })
        };
        let [from, to] = self.accounts;
        let reply = self
            .client
            .call("/v1/transactions", Some(json!({ "operations": [add(from, -1), add(to, 1)] })));
        let Some(reply) = reply.filter(|reply| reply.json["code"] != "outcome_unknown") else {
            return self.in_doubt += 1;
        };
        if reply.status != 200 {
            return assert_eq!(reply.status, 503, "{}", reply.json);
        }

        self.acknowledged += 1;
        let read = || self.client.read(&format!("/v1/tables/account/rows/{to}"), None);
        if let Some(row) = reply.is_visible.then(read).flatten() {
            assert!(
                row["moves"].as_i64() >= Some(self.acknowledged),
                "{row} lacks write {}",
                self.acknowledged
            );
        }
    }

    pub(super) fn assert_agrees_with(&self, master: &Master) {
        let moves =
            master.sql(&format!("SELECT moves FROM account WHERE id = {}", self.accounts[0]));
        let possible = self.acknowledged..=self.acknowledged + self.in_doubt;
        assert!(
            self.acknowledged > 10 && possible.contains(&moves.parse().unwrap()),
            "{moves} not in {possible:?}"
        );
    }
}

pub(super) struct Auditor<'a> {
    books: &'a Books<'a>,
    client: Client<'a>,
    /// The most moves that each account has shown, and the ballast's latest round.
    moves: BTreeMap<i64, i64>,
    round: i64,
}

impl<'a> Auditor<'a> {
    pub(super) fn new(books: &'a Books<'a>, address: &'a RwLock<String>) -> Self {
        Self { books, client: Client::new(address), moves: BTreeMap::new(), round: 0 }
    }

    /// Returns how many audits it has made.
    pub(super) fn work(mut self, runs: impl Fn() -> bool) -> usize {
        let mut audits = 0;
        while runs() {
            audits +=
                usize::from(self.audit_accounts().and_then(|()| self.audit_ballast()).is_some());
            std::thread::sleep(2 * PAUSE);
        }
        audits
    }

    fn audit_accounts(&mut self) -> Option<()> {
        let status = self.client.read("/v1/status", None)?;
        let as_of = time(&status["tables"][0]["current_as_of"]).unwrap();
        let reply = self.client.read("/v1/tables/account/rows", None)?;
        let rows = reply["rows"].as_array().unwrap();
        let number = |row: &Value, column: &str| row[column].as_i64().unwrap();

        assert_eq!(
            (rows.len(), rows.iter().map(|row| number(row, "balance")).sum()),
            (ACCOUNTS, 0),
            "{reply}"
        );
        for row in rows {
            let before = self.moves.insert(number(row, "id"), number(row, "moves"));
            assert!(before <= Some(number(row, "moves")), "{row} has gone back from {before:?}");
        }
        let due = self.books.count_at(as_of);
        assert!(self.moves[&(CLOCK as i64)] >= due, "it lacks count {due}, and claims {status}");
        Some(())
    }

    fn audit_ballast(&mut self) -> Option<()> {
        let values = json!({ "values": { "least": "min(round)", "most": "max(round)" } });
        let reply = self.client.read("/v1/tables/ballast/aggregate", Some(values))?;
        let [least, most] = ["least", "most"].map(|name| reply["rows"][0][name].as_i64().unwrap());
        assert!(least == most && least >= self.round, "{reply} after round {}", self.round);
        self.round = least;
        Some(())
    }
}
