//! Deciding which suspects are wrong, and what becomes of their tables.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nearcopy_core::capability::Cause;
use nearcopy_core::{Key, Result, Written};
use parking_lot::Mutex;

use crate::order::RowId;
use crate::parts::Parts;
use crate::refresher::Refresh;
use crate::tables::{Record, Standing};

/// A feed that is further behind shows in the ages, and its suspects come up again.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_LOGGED_KEYS: usize = 20;
const MAX_KEY_LENGTH: usize = 100;

/// Reads `suspects` again, and acts on those that still differ once the feed has passed that read.
pub(super) async fn judge(parts: &Parts, mut suspects: Vec<RowId>) -> Result<()> {
    let Some(session) = parts.progress.session() else { return Ok(()) };
    let standing = |table: &str| parts.tables.read(table, Record::standing).flatten();
    let before: BTreeMap<String, Standing> = suspects
        .iter()
        .filter_map(|row| Some((row.table.clone(), standing(&row.table)?)))
        .collect();
    suspects.retain(|row| before.contains_key(&row.table));

    // A difference is no news where the feed is known to owe something, or has not been waited for.
    let mut wrong = differing(parts, suspects).await?;
    wrong.retain(|table, _| {
        before.get(table).is_some_and(|before| standing(table) == Some(*before))
    });
    if wrong.is_empty() || parts.progress.session() != Some(session) {
        return Ok(());
    }

    // Nor is it where the catalog explains it.
    parts.link.await_review().await?;
    for (table, keys) in wrong {
        if parts.tables.is(&table, |record| record.is_trusted_since(before[&table])) {
            convict(parts, &table, &keys);
        }
    }
    parts.writer.checkpoint().await.map(drop)
}

/// By table. The ticket rule leaves out each row that the feed, or a write, has changed since its read.
async fn differing(parts: &Parts, suspects: Vec<RowId>) -> Result<BTreeMap<String, BTreeSet<Key>>> {
    let wrong: Mutex<BTreeMap<String, BTreeSet<Key>>> = Mutex::default();
    let listener = |differed: &[Written]| {
        for row in
            differed.iter().filter_map(|written| written.new.as_ref().or(written.old.as_ref()))
        {
            wrong.lock().entry(row.table().name.clone()).or_default().insert(row.key());
        }
    };

    let how = Refresh {
        dry_run: true,
        listener: Some(&listener),
        ..Refresh::new(Cause::Resync, PATIENCE)
    };
    parts.refresher.refresh(suspects, how).await?;
    Ok(wrong.into_inner())
}

fn convict(parts: &Parts, table: &str, keys: &BTreeSet<Key>) {
    let show = |key: &Key| String::from_iter(key.to_string().chars().take(MAX_KEY_LENGTH));
    let shown = Vec::from_iter(keys.iter().take(MAX_LOGGED_KEYS).map(show)).join(" ");
    tracing::error!(
        table,
        rows = keys.len(),
        keys = shown,
        "the audit found rows that the feed has missed; resyncing the table"
    );

    parts.tables.update(table, Record::fail_audit);
    parts.audited.add_wrong(keys.len());
    parts.tables.reviews.request();
}
