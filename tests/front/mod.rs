//! The PostgreSQL front.

mod access;
mod bad_input;
mod bank;
mod clients;
mod differential;
mod freshness;
mod insight;
mod outage;
mod programs;
mod protocol;

use crate::harness::{Front, Master, Message, Wire};

const ITEMS: &str = "
    CREATE TABLE item (id integer PRIMARY KEY, stock integer NOT NULL, secret text);
    INSERT INTO item SELECT i, 10 * i, 'hidden' FROM generate_series(1, 5) i;";
const FIRST: &str = "SELECT stock FROM item WHERE id = 1";
const PASSWORD: &str = "open sesame";

/// A front of `master`, and a session whose reads it answers already.
fn serving(master: &Master, config: &str) -> (Front, Wire) {
    let front = Front::ready(master, config);
    let mut wire = front.connect();
    front.await_local(&mut wire, FIRST);
    (front, wire)
}

/// Makes a role with a password. Its name is the database's, since the server is shared.
fn create_role(master: &Master) -> &str {
    master.sql(&format!("CREATE ROLE {} LOGIN PASSWORD '{PASSWORD}'", master.name));
    &master.name
}

/// Logs in as that role, or fails with the SQLSTATE.
fn log_in(front: &Front, master: &Master, password: &str) -> Result<Wire, String> {
    let parameters = [("user", master.name.as_str()), ("database", &master.name)];
    Wire::log_in(front.port, &parameters, password).map_err(|error| error.field('C'))
}

/// The unnamed statement and portal, run to their end.
fn run(text: &str) -> Vec<Message> {
    vec![Message::parse("", text, &[]), Message::bind("", "", &[], &[]), Message::execute("", 0)]
}

fn failed(code: &str) -> Result<String, String> {
    Err(code.into())
}
