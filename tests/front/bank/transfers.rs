//! The ways to move money. Each locks the lower account first, so that none deadlock.

use rand::Rng;
use rand::rngs::StdRng;

use super::books::{ACCOUNTS, Version, numbers};
use crate::harness::Wire;

/// Makes a transfer, and returns the versions that it has committed.
pub(super) fn transfer(wire: &mut Wire, random: &mut StdRng) -> Vec<Version> {
    let low = random.random_range(0..ACCOUNTS - 1);
    let high = random.random_range(low + 1..ACCOUNTS);
    let amount = random.random_range(1..100) * if random.random() { 1 } else { -1 };
    let [debit, credit] = [(low, -amount), (high, amount)].map(|(id, change)| {
        format!(
            "UPDATE account SET balance = balance + {change} WHERE id = {id} RETURNING id, version"
        )
    });

    let rows = match random.random_range(0..9) {
        0..3 => {
            wire.sql("BEGIN");
            // The front may answer this far without the master.
            wire.sql(&format!("SELECT balance FROM account WHERE id = {low}"));
            let rows = [wire.sql(&debit), wire.sql(&credit)].join("\n");
            wire.sql("COMMIT");
            rows
        }
        3..5 => wire.sql(&format!(
            "WITH locked AS (SELECT id FROM account WHERE id IN ({low}, {high}) ORDER BY id FOR UPDATE)
             UPDATE account SET balance = balance + CASE id WHEN {high} THEN 1 ELSE -1 END * {amount}
             WHERE id = ANY (ARRAY(SELECT id FROM locked)) RETURNING id, version"
        )),
        // Neither its text nor its command tag shows that this one writes.
        5..7 => wire.sql(&format!("SELECT id, version FROM transfer({low}, {high}, {amount})")),
        7 => wire.sql(&format!("{debit}; {credit}")),
        _ => {
            for statement in ["BEGIN", &debit, "ROLLBACK"] {
                wire.sql(statement);
            }
            return Vec::new();
        }
    };

    let version = |[id, number]: [i64; 2]| Version { account: id as usize, number };
    let versions = Vec::from_iter(numbers(&rows).into_iter().map(version));
    assert_eq!(versions.len(), 2, "{rows}");
    versions
}
