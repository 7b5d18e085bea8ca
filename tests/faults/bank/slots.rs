//! A row that is inserted, updated and deleted, over and over. That of `gauge` has a generated column.

use nearcopy::{Query, Result, Row, Write};

use super::clients::{Answer, Bank, Door, Look, Witness, number, rows_with};
use super::history::Place;

pub(super) const SCHEMA: &str = "
    CREATE TABLE slot (id integer PRIMARY KEY, step integer);
    CREATE TABLE gauge (id integer PRIMARY KEY, step integer, twice integer GENERATED ALWAYS AS (step * 2) STORED);";
pub(super) const TABLES: [&str; 2] = ["slot", "gauge"];

pub(super) async fn work(bank: &Bank, table: &'static str) {
    let place = Place { table, id: 0 };
    for step in bank.rounds() {
        let write = match step % 3 {
            1 => Write::insert(table).set("id", place.id).set("step", step),
            2 => Write::update(table, place.id).set("step", step),
            _ => Write::delete(table, place.id),
        };
        let has_landed = match step % 3 {
            0 => Witness::Absent(Query::new(table)),
            _ => Witness::Present(rows_with(table, "step", step)),
        };

        let answer = bank.insist(Door::Front, &[write], &[place.at(step)], has_landed).await;
        if answer == Answer::Visible {
            read(bank, bank.look(), table, false).await.unwrap();
        }
    }
}

pub(super) async fn read_any(bank: &Bank, look: Look<'_>) -> Result<()> {
    let table = TABLES[bank.dice.below(2) as usize];
    read(bank, look, table, bank.plan.generated_columns_come_apart()).await
}

async fn read(bank: &Bank, look: Look<'_>, table: &'static str, may_differ: bool) -> Result<()> {
    let row = bank.read(look, Place { table, id: 0 }, |row| number(row, "step")).await?;
    if let Some(row) = row.filter(|_| table == "gauge") {
        bank.history.require(is_computed(&row, may_differ), || {
            format!("a wrong generated column: {row:?}")
        });
    }
    Ok(())
}

/// One that is read apart from its row may be null yet, or be that of another step.
fn is_computed(gauge: &Row, may_differ: bool) -> bool {
    match gauge.get("twice").unwrap().as_i64() {
        Some(twice) if may_differ => twice % 2 == 0 && twice / 2 % 3 != 0,
        Some(twice) => twice == number(gauge, "step") * 2,
        None => may_differ,
    }
}
