//! A customer, a purchase and an item, which foreign keys tie together over two levels.
//!
//! Each family is inserted, gets another key, and is deleted. Only the customer is written to after
//! the insert, and the master carries that down to the others.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use nearcopy::{Reader, Result, Write};

use super::clients::{Bank, Door, Look, Witness, all_rows, number, rows_with};
use super::history::{Event, Place, Step};

pub(super) const SCHEMA: &str = "
    CREATE TABLE customer (id integer PRIMARY KEY);
    CREATE TABLE purchase (id integer PRIMARY KEY, FOREIGN KEY (id) REFERENCES customer (id) ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE item (id integer PRIMARY KEY, purchase integer, FOREIGN KEY (purchase) REFERENCES purchase (id) ON DELETE CASCADE ON UPDATE CASCADE);";

const INSERTED: i64 = 1;
const REKEYED: i64 = 2;
const GONE: i64 = 3;

/// The key of a family's customer and purchase. It ends in the step at which they got it.
fn key(family: i64, step: i64) -> i64 {
    family * 10 + step
}

/// The customer and the purchase that have this key, at one step.
fn parents(id: i64, step: i64) -> Vec<Step> {
    ["customer", "purchase"].map(|table| Place { table, id }.at(step)).into()
}

pub(super) async fn work(bank: &Bank) {
    let mut door = Door::Front;
    for round in bank.rounds() {
        let family = (round - 1) / 3;
        let step = (round - 1) % 3 + 1;
        let (first, second) = (key(family, INSERTED), key(family, REKEYED));
        if step == INSERTED {
            bank.family.store(family, SeqCst);
            door = bank.door(bank.plan.follows(), 3);
        }

        let writes = match step {
            INSERTED => vec![
                Write::insert("customer").set("id", first),
                Write::insert("purchase").set("id", first),
                Write::insert("item").set("id", family).set("purchase", first),
            ],
            REKEYED => vec![Write::update("customer", first).set("id", second)],
            _ => vec![Write::delete("customer", second)],
        };
        let mut steps = match step {
            INSERTED => parents(first, INSERTED),
            REKEYED => [parents(first, GONE), parents(second, INSERTED)].concat(),
            _ => parents(second, GONE),
        };
        steps.push(Place { table: "item", id: family }.at(step));
        if step != INSERTED && bank.plan.cascades_may_come_late() {
            let cascaded = steps.extract_if(.., |step| step.place.table != "customer");
            cascaded.for_each(|step| bank.history.record(Event::Sent(step)));
        }

        let has_landed = match step {
            GONE => Witness::Absent(rows_with("customer", "id", second)),
            _ => Witness::Present(rows_with("customer", "id", key(family, step))),
        };
        bank.insist(door, &writes, &steps, has_landed).await;
    }
}

/// Reads a member of the latest family, or of the one before.
pub(super) async fn read_any(bank: &Bank, look: Look<'_>) -> Result<()> {
    let family = (bank.family.load(SeqCst) - bank.dice.below(2)).max(0);
    let id = key(family, INSERTED + bank.dice.below(2));

    match ["customer", "purchase", "item"][bank.dice.below(3) as usize] {
        table @ "item" => {
            bank.read(look, Place { table, id: family }, |row| number(row, "purchase") % 10).await?
        }
        table => bank.read(look, Place { table, id }, |_| INSERTED).await?,
    };
    Ok(())
}

/// Checks that the three levels agree.
pub(super) async fn audit(bank: &Bank, snapshot: &dyn Reader) {
    let mut levels = Vec::new();
    for (table, column) in [("customer", "id"), ("purchase", "id"), ("item", "purchase")] {
        let rows = all_rows(snapshot, table).await;
        levels.push(BTreeSet::from_iter(rows.iter().map(|row| number(row, column))));
    }

    let is_whole = levels.iter().all(|level| *level == levels[0]);
    bank.history.require(is_whole, || format!("a torn cascade: {levels:?}"));
}
