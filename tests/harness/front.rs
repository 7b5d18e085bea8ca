//! A sidecar with a PostgreSQL front.

use serde_json::Value;

use super::{Master, Sidecar, Wire, until};

pub(crate) struct Front {
    pub(crate) sidecar: Sidecar,
    pub(crate) port: u16,
    database: String,
}

impl Front {
    /// A front of `master` whose tables are followed. `config` is added to its file.
    pub(crate) fn ready(master: &Master, config: &str) -> Self {
        Self::at(master, &master.url, config)
    }

    /// The same, for one that reaches `master` by `url`.
    pub(crate) fn at(master: &Master, url: &str, config: &str) -> Self {
        // On a busy machine, a heartbeat can be later than the default allows.
        let patience = if config.contains("pg_max_stale") { "" } else { "pg_max_stale = '1 min'" };
        let address = if config.contains("pg_listen") { "" } else { "pg_listen = '127.0.0.1:0'" };
        let usual = format!("follow = true\nlisten = '127.0.0.1:0'\n{address}\n{patience}");
        let sidecar = Sidecar::at(master, url, &format!("{usual}\n{config}"));

        let mut front = Self { sidecar, port: 0, database: master.name.clone() };
        front.find_port();
        front.sidecar.await_ready();
        front.await_followed();
        front
    }

    /// Takes the port from the log, as after a start.
    pub(crate) fn find_port(&mut self) {
        let log = self.sidecar.log();
        let (_, rest) = log.split_once("PostgreSQL clients connect to ").unwrap();
        self.port = rest.lines().next().unwrap().rsplit(':').next().unwrap().parse().unwrap();
    }

    /// Waits until the feed keeps each table current that it can.
    pub(crate) fn await_followed(&self) {
        let is_settled = |table: &Value| match table["reason"].as_str() {
            Some(reason) => table["state"] == "skipped" || reason.starts_with("not followed"),
            None => table["followed"] == true,
        };
        until("the tables are followed", || {
            self.sidecar.status()["tables"].as_array().unwrap().iter().all(is_settled)
        });
    }

    /// The superuser's URL.
    pub(crate) fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{}", self.port, self.database)
    }

    pub(crate) fn connect(&self) -> Wire {
        Wire::connect(self.port, &self.database)
    }

    /// The entries of `/v1/statements`.
    pub(crate) fn statements(&self) -> Vec<Value> {
        self.sidecar.get("/v1/statements").expect(200)["statements"].as_array().unwrap().clone()
    }

    /// How many statements it has answered with rows of the copy.
    pub(crate) fn local_reads(&self) -> u64 {
        self.sidecar.get("/v1/statements").expect(200)["local_reads"].as_u64().unwrap()
    }

    /// Repeats `query` until the copy answers it, and returns that answer.
    #[track_caller]
    pub(crate) fn await_local(&self, wire: &mut Wire, query: &str) -> String {
        let mut rows = String::new();
        until(&format!("the copy answers {query}"), || {
            let before = self.local_reads();
            rows = wire.sql(query);
            self.local_reads() > before
        });
        rows
    }
}
