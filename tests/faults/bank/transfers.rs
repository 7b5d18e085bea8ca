//! Transfers between a few hot accounts, each with its line in the ledger.

use nearcopy::{Reader, Result, Row, Write};

use super::clients::{Answer, Bank, Door, Look, all_rows, number};
use super::history::{Event, Place};

pub(super) const SCHEMA: &str = "
    CREATE TABLE account (id integer PRIMARY KEY, balance integer, version integer NOT NULL);
    CREATE TABLE ledger (id integer PRIMARY KEY, payer integer, payee integer);
    INSERT INTO account VALUES (0, 0, 1), (1, 0, 1), (2, 0, 1), (3, 0, 1), (4, 0, 1);";
pub(super) const TELLERS: i64 = 3;
const ACCOUNTS: i64 = 5;

fn account(id: i64) -> Place {
    Place { table: "account", id }
}

async fn read(bank: &Bank, look: Look<'_>, id: i64) -> Result<Row> {
    let row = bank.read(look, account(id), |row| number(row, "version")).await?;
    Ok(row.expect("an account is missing"))
}

pub(super) async fn read_any(bank: &Bank, look: Look<'_>) -> Result<()> {
    read(bank, look, bank.dice.below(ACCOUNTS)).await.map(drop)
}

pub(super) async fn work(bank: &Bank, teller: i64) {
    for round in bank.rounds() {
        // In this order, so that two transfers cannot deadlock.
        let payer = bank.dice.below(ACCOUNTS - 1);
        let payee = payer + 1 + bank.dice.below(ACCOUNTS - 1 - payer);

        let mut writes = Vec::new();
        let mut steps = Vec::new();
        for (id, amount) in [(payer, -1), (payee, 1)] {
            let row = read(bank, bank.look(), id).await.unwrap();
            let update = Write::update("account", id).set("version", number(&row, "version"));
            writes.push(update.set("balance", number(&row, "balance") + amount));
            steps.push(account(id).at(number(&row, "version") + 1));
        }

        if bank.dice.one_in(4) {
            // One row by itself, which takes the short way on a master that has one.
            let touch = Write::update("account", payer).set("version", steps[0].number - 1);
            bank.write(Door::Front, &[touch], &steps[..1]).await;
            continue;
        }

        let id = round * TELLERS + teller;
        writes.push(Write::insert("ledger").set("id", id).set("payer", payer).set("payee", payee));
        let answer = bank.write(bank.door(bank.plan.others_are_whole(), 3), &writes, &steps).await;
        if answer != Answer::Unknown {
            bank.history.record(Event::Transfer { id, is_made: answer != Answer::Refused });
        }
    }
}

/// A write to one account that changes no balance.
pub(super) fn touch_any(bank: &Bank) -> Write {
    Write::update("account", bank.dice.below(ACCOUNTS)).any_version()
}

/// Checks that each balance is what the transfers in the same snapshot make it.
pub(super) async fn audit(bank: &Bank, snapshot: &dyn Reader, otherwise: &str) {
    let ledger = all_rows(snapshot, "ledger").await;
    for account in all_rows(snapshot, "account").await {
        let id = number(&account, "id");
        let times = |role| ledger.iter().filter(|line| number(line, role) == id).count() as i64;
        let expected = times("payee") - times("payer");
        bank.history.require(number(&account, "balance") == expected, || {
            format!("{otherwise}: the ledger gives {expected} for {account:?}")
        });
    }
}

/// Checks that the balances add up, which takes only one table.
pub(super) async fn audit_total(bank: &Bank, snapshot: &dyn Reader, otherwise: &str) {
    let accounts = all_rows(snapshot, "account").await;
    let total: i64 = accounts.iter().map(|account| number(account, "balance")).sum();
    bank.history.require(total == 0, || format!("{otherwise}: {accounts:?}"));
}
