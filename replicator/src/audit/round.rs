//! One look at the master after another, each of which compares a few hundred rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::{ErrorKind, Key, Result, Row, Table, TransactionOptions};
use tokio::time::Instant;

use super::budget::Budget;
use super::sweep::{Stretch, Sweep};
use super::verdict::judge;
use crate::order::RowId;
use crate::parts::Parts;
use crate::tables::Record;

/// The most that the rows which changed lately may weigh.
const RECENT_BYTES: usize = 256 << 10;
/// Rows that are read by key were light enough in the copy. If they are not now, the sweep gets them.
const READ_BYTES: usize = 4 << 20;
/// How long a table that was too slow to read is let be. By then the master has ended that query.
const REST: Duration = Duration::from_secs(30);

pub(crate) async fn run_audit(parts: Arc<Parts>) {
    let mut auditor = Auditor {
        parts: &parts,
        sweeps: BTreeMap::new(),
        resting: BTreeMap::new(),
        last_swept: None,
        last_change: 0,
    };
    let mut last_error = None;
    loop {
        let mut budget = Budget::new(&parts.options, parts.link.round_trip());
        if parts.progress.is_live() {
            // A master that is busy, away or being altered is looked at again in the next round.
            let error =
                auditor.round(&mut budget).await.err().filter(|error| !error.is_retryable());
            let error = error.map(|error| error.to_string());
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!(error, "the audit cannot compare some rows");
            }
            last_error = error;
        }
        tokio::time::sleep(budget.pause()).await;
    }
}

struct Auditor<'a> {
    parts: &'a Parts,
    sweeps: BTreeMap<String, Sweep>,
    /// The tables that are let be, and until when.
    resting: BTreeMap<String, Instant>,
    /// Tables take turns by the page, so that a large one keeps no other waiting.
    last_swept: Option<String>,
    /// The number of the last change to the copy that a round has drawn from.
    last_change: u64,
}

impl Auditor<'_> {
    async fn round(&mut self, budget: &mut Budget) -> Result<()> {
        let mut tables = self.tables();
        self.sweeps.retain(|name, sweep| tables.get(name).is_some_and(|table| sweep.is_of(table)));
        self.resting.retain(|_, until| *until > Instant::now());
        tables.retain(|name, _| !self.resting.contains_key(name));

        // One table's trouble must not keep what was found in others from being judged.
        let mut suspects = BTreeSet::new();
        let recent = self.compare_recent(&tables, budget, &mut suspects).await;
        let swept = self.sweep(&tables, budget, &mut suspects).await;

        if !suspects.is_empty() {
            budget.charge_for_suspects();
            judge(self.parts, thin_out(suspects, budget.fifth)).await?;
        }
        recent.and(swept)
    }

    /// The tables whose ages rest on the feed.
    fn tables(&self) -> BTreeMap<String, Table> {
        let copies = self.parts.replica.catalog();
        let names = self.parts.tables.names(Record::is_auditable).into_iter();
        names.filter_map(|name| Some((name.clone(), copies.get(&name)?.clone()))).collect()
    }

    async fn compare_recent(
        &mut self,
        tables: &BTreeMap<String, Table>,
        budget: &mut Budget,
        suspects: &mut BTreeSet<RowId>,
    ) -> Result<()> {
        let changes = &self.parts.writer.changes;
        let rows = changes.sample(&mut self.last_change, budget.fifth, RECENT_BYTES);

        let mut by_table: BTreeMap<String, Vec<Key>> = BTreeMap::new();
        for RowId { table, key } in rows {
            by_table.entry(table).or_default().push(key);
        }
        for (name, keys) in by_table {
            if let Some(table) = tables.get(&name).filter(|_| budget.has_room()) {
                budget.spend_rows(keys.len());
                self.compare_keys(table, keys, budget, suspects).await?;
            }
        }
        Ok(())
    }

    async fn sweep(
        &mut self,
        tables: &BTreeMap<String, Table>,
        budget: &mut Budget,
        suspects: &mut BTreeSet<RowId>,
    ) -> Result<()> {
        let mut ended = BTreeSet::new();
        loop {
            let later =
                tables.values().filter(|table| Some(&table.name) > self.last_swept.as_ref());
            let next = later.chain(tables.values()).find(|table| !ended.contains(&table.name));
            let Some(table) = next else { return Ok(()) };
            self.last_swept = Some(table.name.clone());

            let mut sweep = match self.sweeps.remove(&table.name) {
                Some(sweep) => sweep,
                None => Sweep::new(self.parts, table)?,
            };
            let stretch = sweep.next(self.parts, budget).await;
            self.sweeps.insert(table.name.clone(), sweep);

            if stretch.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy) {
                self.resting.insert(table.name.clone(), Instant::now() + REST);
            }

            let Stretch { rows, other_keys, is_last } = stretch?;
            ended.extend(is_last.then_some(&table.name));
            self.compare(
                table,
                rows.into_iter().map(|row| (row.key(), Some(row))).collect(),
                suspects,
            )
            .await?;
            self.compare_keys(table, other_keys, budget, suspects).await?;

            if !budget.has_room() {
                return Ok(());
            }
        }
    }

    async fn compare_keys(
        &self,
        table: &Table,
        keys: Vec<Key>,
        budget: &mut Budget,
        suspects: &mut BTreeSet<RowId>,
    ) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let asked = [(table.clone(), keys.clone())];
        let Some(mut found) = budget.charge(self.parts.link.read_keys(&asked, READ_BYTES)).await?
        else {
            return Ok(());
        };

        let with_row = |key: Key| (key.clone(), found.remove(&RowId::new(&table.name, key)));
        self.compare(table, keys.into_iter().map(with_row).collect(), suspects).await
    }

    /// Compares the copy with what the master had under some keys a moment ago.
    async fn compare(
        &self,
        table: &Table,
        on_master: Vec<(Key, Option<Row>)>,
        suspects: &mut BTreeSet<RowId>,
    ) -> Result<()> {
        // A snapshot reads past the cache, which is for the rows that clients want.
        let copy = self.parts.replica.begin(TransactionOptions::read_only()).await?;
        self.parts.audited.add_checked(on_master.len());

        for (key, row) in on_master {
            tokio::task::coop::consume_budget().await;
            let is_same = match copy.get(&table.name, &key).await {
                Ok(copied) => copied == row.filter(|row| table.admits(row)),
                Err(error) if error.kind() == ErrorKind::Storage => false,
                // The copy has been removed or replaced since.
                Err(_) if !self.parts.tables.is_up_to_date(table) => return Ok(()),
                Err(error) => return Err(error),
            };
            suspects.extend((!is_same).then(|| RowId::new(&table.name, key)));
        }
        Ok(())
    }
}

/// At most `most` of `suspects`, from all over them.
fn thin_out(suspects: BTreeSet<RowId>, most: usize) -> Vec<RowId> {
    let stride = suspects.len().div_ceil(most).max(1);
    suspects.into_iter().step_by(stride).collect()
}
