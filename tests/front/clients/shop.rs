//! A fresh database whose server logs each statement that the application's role runs on it.

use crate::harness::{Front, Kind, Master};

/// The role has a password, so that the front has to ask for it.
const ROLE: &str = "
    CREATE ROLE clerk LOGIN PASSWORD 'secret';
    ALTER ROLE clerk SET log_statement = 'all';
    GRANT ALL ON ALL TABLES IN SCHEMA public TO clerk;
    GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO clerk;";
/// Begins each entry of the log, since a statement can span lines.
const ENTRY: &str = "<entry>";

pub(super) struct Shop {
    pub(super) master: Master,
    tables: Vec<String>,
}

impl Shop {
    pub(super) fn new(kind: Kind, schema: &str) -> Self {
        let master = Master::private_with(kind, &[&format!("--log_line_prefix={ENTRY}")], schema);
        master.sql(ROLE);

        let tables = master.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'");
        Self { tables: tables.lines().map(String::from).collect(), master }
    }

    /// A front that has begun to answer from its copy.
    pub(super) fn front(&self) -> Front {
        let front = Front::ready(&self.master, "");
        let mut wire = front.connect();
        for table in &self.tables {
            front.await_local(&mut wire, &format!("SELECT * FROM {table} LIMIT 1"));
        }
        front
    }

    /// The application's URL.
    pub(super) fn url_at(&self, port: u16) -> String {
        format!("postgres://clerk:secret@127.0.0.1:{port}/{}", self.master.name)
    }

    /// The SELECTs of the shop's tables that the server has run for the application.
    pub(super) fn logged_reads(&self) -> Vec<String> {
        let log = std::fs::read_to_string(self.master.server().directory.join("log")).unwrap();
        let statements = log.split(ENTRY).filter_map(executed).flat_map(|text| text.split(';'));
        statements.filter(|text| self.is_read(text)).map(|text| text.trim().into()).collect()
    }

    fn is_read(&self, statement: &str) -> bool {
        let text = statement.to_lowercase().replace('"', "").replace("public.", "");
        let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let words = Vec::from_iter(words.filter(|word| !word.is_empty()));

        let names_a_table = |pair: &[&str]| {
            ["from", "join"].contains(&pair[0]) && self.tables.iter().any(|table| table == pair[1])
        };
        matches!(words[..], ["select" | "with", ..]) && words.windows(2).any(names_a_table)
    }
}

/// The text of the statement, if the entry is that of its start. Further rows of a portal are not.
fn executed(entry: &str) -> Option<&str> {
    let (event, text) = entry.strip_prefix("LOG:  ")?.split_once(": ")?;
    let is_start = event == "statement"
        || event.starts_with("execute ") && !event.starts_with("execute fetch from ");
    is_start.then_some(text)
}
