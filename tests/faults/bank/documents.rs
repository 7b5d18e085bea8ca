//! Two rows that move between three keys. Each has a large value that no update changes, and that
//! PostgreSQL's log therefore leaves out.

use nearcopy::{Query, Result, Write};

use super::clients::{Bank, Look, Witness, number, rows_with};
use super::history::{Event, Place};
use crate::harness::Kind;

const KEYS: i64 = 3;

fn body(serial: i64) -> String {
    serial.to_string().repeat(2500)
}

pub(super) fn schema(kind: Kind) -> String {
    let storage = match kind {
        kind if kind.is_postgres() => "ALTER TABLE document ALTER body SET STORAGE EXTERNAL;",
        _ => "",
    };
    format!(
        "CREATE TABLE document (id integer PRIMARY KEY, serial integer, step integer, views integer, body text);
        {storage} INSERT INTO document VALUES (0, 0, 0, 0, '{}'), (1, 1, 0, 0, '{}');",
        body(0),
        body(1)
    )
}

fn document(serial: i64) -> Place {
    Place { table: "document", id: serial }
}

pub(super) async fn work(bank: &Bank) {
    // By serial number.
    let mut keys = [0, 1];
    for step in bank.rounds() {
        let serial = bank.dice.below(2);
        let own = keys[serial as usize];
        let other = keys[1 - serial as usize];
        let free = (0..KEYS).find(|key| !keys.contains(key)).unwrap();

        let update = |key| Write::update("document", key).set("step", step);
        let mut steps = vec![document(serial).at(step)];
        let writes = match bank.dice.below(4) {
            0 => vec![update(own)],
            1 => {
                keys.reverse();
                steps.push(document(1 - serial).at(step));
                vec![
                    update(own).set("id", free),
                    update(other).set("id", own),
                    update(free).set("id", other),
                ]
            }
            _ => {
                keys[serial as usize] = free;
                vec![update(own).set("id", free)]
            }
        };

        let door = bank.door(bank.plan.others_are_whole(), 3);
        bank.insist(door, &writes, &steps, Witness::Present(rows_with("document", "step", step)))
            .await;
    }
}

/// A write to whichever document has some key, if one does.
pub(super) fn touch_any(bank: &Bank) -> Write {
    Write::update("document", bank.dice.below(KEYS)).increment("views", 1)
}

/// Checks that each document is there once, with its own body.
pub(super) async fn read_all(bank: &Bank, look: Look<'_>) -> Result<()> {
    let rows = Query::new("document").order_by(["serial"]).all(look.reader).await?;
    let serials = Vec::from_iter(rows.iter().map(|row| number(row, "serial")));
    if serials != [0, 1] {
        bank.history.require(false, || format!("a torn key change: the documents are {serials:?}"));
        return Ok(());
    }

    for (row, serial) in rows.iter().zip(serials) {
        let is_own = row.get("body")?.as_str() == Some(&body(serial));
        bank.history.require(is_own, || format!("document {serial} lacks its own body"));

        let found = Some(number(row, "step"));
        bank.history.record(Event::Read { place: document(serial), began: look.began, found });
    }
    Ok(())
}
