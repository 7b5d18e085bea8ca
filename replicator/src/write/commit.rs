//! The two commits: note the rows, commit on the master, and bring the rows to the replica.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use nearcopy_core::backend::{Action, Change, Mutation, Outcome, uncancellable};
use nearcopy_core::capability::Cause;
use nearcopy_core::{Commit, Error, ErrorKind, Result, Row, Transaction, Write, Written};

use super::{cascades, dependents};
use crate::follow::Waited;
use crate::gate::{Observation, Purpose, Standing, is_adaptable};
use crate::ledger::{RowId, Ticket, id_of};
use crate::replicator::Replicator;

/// Past this weight of written rows, their tables are copied again instead.
const MAX_TOUCHED: usize = 32 << 20;
/// How long the master is asked what became of a commit whose reply was lost.
const INQUIRY: Duration = Duration::from_secs(2);

/// What a transaction wrote on the master.
#[derive(Default)]
pub(super) struct Touched {
    pub(super) rows: Vec<Written>,
    weight: usize,
    /// The tables with changes that are not listed.
    pub(super) wholesale: BTreeSet<String>,
    /// Whether `rows` may not be what was committed.
    pub(super) must_read: bool,
}

impl Touched {
    pub(super) fn add(&mut self, written: Written) {
        let both = || written.old.iter().chain(&written.new);
        self.weight += both().map(Row::weight).sum::<usize>();
        self.must_read |= both().any(|row| row.table().has_triggers);
        match self.weight > MAX_TOUCHED && !self.rows.is_empty() {
            true => self.wholesale.extend(both().map(|row| row.table().name.clone())),
            false => self.rows.push(written),
        }
    }

    /// The last state of each row.
    fn changes(&self) -> HashMap<RowId, Change> {
        let mut changes = HashMap::default();
        for Written { old, new, .. } in &self.rows {
            changes.extend(
                old.iter().map(|old| (id_of(old), Change::Delete(old.table().clone(), old.key()))),
            );
            changes.extend(new.iter().map(|new| (id_of(new), Change::Put(new.clone()))));
        }
        changes
    }
}

impl Replicator {
    pub(super) async fn commit(
        self: &Arc<Self>,
        transaction: Box<dyn Transaction>,
        touched: Touched,
    ) -> Result<Commit> {
        let (_running, token) = (self.commits.token(), transaction.token());
        self.require_up().await?;
        let id = self
            .note(touched.changes().into_keys().collect(), touched.wholesale.clone(), token.clone())
            .await?;
        // The rows are locked, so whatever was applied to them before this is older.
        let ticket = Ticket::take(&self.ledger);
        match self
            .interruptible(transaction.commit())
            .await
            .unwrap_or_else(|down| Err(cut_off(&down)))
        {
            Ok(_) => {}
            Err(error) if error.kind() != ErrorKind::OutcomeUnknown => {
                self.release(id).await;
                return Err(error);
            }
            Err(error) => match self.inquire(token.as_deref()).await {
                Outcome::Committed => {}
                Outcome::RolledBack => {
                    let lost =
                        "the connection was lost, and the master rolled the transaction back";
                    self.release(id).await;
                    return Err(ErrorKind::MasterUnavailable.because(lost));
                }
                Outcome::Running | Outcome::Ended => {
                    self.orphan(id);
                    return Err(error);
                }
            },
        }
        Ok(self.bring_in(id, ticket, touched).await)
    }

    /// Runs an update in one round trip, if it is of a kind that can be and finds its version.
    pub(crate) async fn try_shortcut(
        self: &Arc<Self>,
        write: &Write,
    ) -> Result<Option<(Written, Commit)>> {
        let Some(mutation) = write.resolve(&self.master.catalog()).ok().filter(|_| self.is_up())
        else {
            return Ok(None);
        };
        let Some(old) = self.expected_row(&mutation).await else { return Ok(None) };
        let Some(shortcut) = self.guard(self.source.shortcut(&mutation)).await? else {
            return Ok(None);
        };
        let this = self.clone();
        uncancellable(async move {
            let _running = this.commits.token();
            let id = this.note(vec![id_of(&old)], BTreeSet::new(), Some(shortcut.token)).await?;
            let ticket = Ticket::take(&this.ledger);
            match this.interruptible(shortcut.run).await.unwrap_or_else(|down| Err(cut_off(&down)))
            {
                Ok(Some(new)) => {
                    let (written, mut touched) =
                        (Written::new(Some(old), Some(new)), Touched::default());
                    touched.add(written.clone());
                    Ok(Some((written, this.bring_in(id, ticket, touched).await)))
                }
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                    this.orphan(id);
                    Err(error)
                }
                unwritten => {
                    this.release(id).await;
                    unwritten.map(|_| None)
                }
            }
        })
        .await
    }

    /// The replica's row, if it has the version that `update` expects and the update cannot cascade.
    async fn expected_row(&self, update: &Mutation) -> Option<Row> {
        let (Action::Update(key), table) = (&update.action, &update.table) else { return None };
        let (version, catalog) = (table.version?.0, self.master.catalog());
        let sets = |name: &String| {
            table.position(name).is_ok_and(|at| {
                !table.key.contains(&at) && (at == version || update.value(at).is_some())
            })
        };
        if catalog
            .dependents(&table.name)
            .any(|(_, reference)| reference.columns.iter().any(|(_, there)| sets(there)))
        {
            return None;
        }
        let row = self.replica.get(&table.name, key).await.ok()??;
        (row.table().shape() == table.shape()
            && update.value(version) == Some(&row.values()[version]))
        .then_some(row)
    }

    async fn inquire(&self, token: Option<&str>) -> Outcome {
        let ask = async {
            loop {
                match self.source.outcome(token?).await {
                    Ok(Outcome::Running) | Err(_) => {
                        tokio::time::sleep(Duration::from_millis(50)).await
                    }
                    Ok(outcome) => return Some(outcome),
                }
            }
        };
        tokio::time::timeout(INQUIRY, ask).await.ok().flatten().unwrap_or(Outcome::Running)
    }

    /// Brings a committed transaction to the replica. It stands whatever happens here, so a failure
    /// only makes it not visible yet, and leaves the rest to recovery.
    async fn bring_in(self: &Arc<Self>, id: u64, ticket: Ticket, touched: Touched) -> Commit {
        let mut commit = Commit::default();
        match self.replicate(id, ticket, &touched, &mut commit).await {
            Ok(()) => {}
            Err(error) => {
                tracing::debug!(%error, "a committed write has not reached the replica yet");
                commit.visible = false;
                self.orphan(id);
                let (catalog, tables) = (self.master.catalog(), touched.wholesale.iter().cloned());
                let parents = touched
                    .rows
                    .iter()
                    .filter(|written| cascades(&catalog, written))
                    .filter_map(|written| written.old.as_ref());
                let reached = dependents(
                    &catalog,
                    tables.clone().chain(parents.map(|row| row.table().name.clone())),
                );
                tables.chain(reached).for_each(|table| self.tables.mark_due(&table));
            }
        }
        commit
    }

    async fn replicate(
        self: &Arc<Self>,
        id: u64,
        ticket: Ticket,
        touched: &Touched,
        commit: &mut Commit,
    ) -> Result<()> {
        let (changes, catalog) = (touched.changes(), self.master.catalog());
        let tables: BTreeSet<&String> =
            changes.keys().map(|row| &row.0).chain(&touched.wholesale).collect();
        let spreads = !touched.wholesale.is_empty()
            || touched.rows.iter().any(|written| cascades(&catalog, written));
        let (mut delivered, mut untraceable) = (false, BTreeSet::new());
        if let Some(feed) = &self.feed {
            let position = *commit.position.insert(self.guard(feed.position()).await?);
            if tables.iter().any(|table| self.is_following(table)) {
                let waited = self.await_feed(position, self.options.feed_wait).await;
                let reached = if spreads {
                    dependents(&catalog, tables.iter().map(|table| (*table).clone()))
                } else {
                    BTreeSet::new()
                };
                let told =
                    tables.iter().copied().chain(&reached).all(|table| self.feed_tells_all(table))
                        && (feed.logs_cascades() || reached.is_empty());
                match waited {
                    Waited::Reached | Waited::Lagging if told => {
                        commit.visible = waited == Waited::Reached;
                        self.release(id).await;
                        return Ok(());
                    }
                    Waited::Lagging => {
                        return Err(ErrorKind::Busy.because("the change feed is behind"));
                    }
                    waited => delivered = waited == Waited::Reached,
                }
                // The feed has taken away the rows by which a cascade would be traced to these.
                let followed = reached
                    .into_iter()
                    .filter(|table| feed.logs_cascades() && self.tables.is_synced(table));
                untraceable = dependents(&catalog, followed);
                untraceable.retain(|table| !self.tables.is_synced(table));
            }
        }
        let mut rows: Vec<RowId> = changes.keys().cloned().collect();
        let mut reach = self.trace(&touched.rows).await?;
        reach.rows.extend(self.displaced(&touched.rows).await?);
        let mut outdated: BTreeSet<_> = dependents(&catalog, touched.wholesale.iter().cloned());
        outdated.extend(touched.wholesale.iter().cloned().chain(reach.tables).chain(untraceable));
        let reshaped = |name: &&&String| {
            catalog
                .get(name)
                .zip(self.replica.table(name).ok())
                .is_some_and(|(table, copy)| !is_adaptable(table, &copy))
        };
        outdated.extend(tables.iter().filter(reshaped).map(|table| (*table).clone()));
        let mut applied = false;
        if !(touched.must_read || spreads || delivered) && reach.rows.is_empty() {
            let since = self.ledger.lock().tick();
            let purpose =
                Purpose { cause: Cause::Write, since, dry_run: false, completes: Some(id) };
            let observation = Observation { ticket, rows: changes, standing: Standing::Unknown };
            applied = self.apply(observation, rows.clone(), purpose).await?.is_some();
        }
        if !applied {
            rows.extend(reach.rows);
            self.settle(rows, Cause::Write).await?;
            self.release(id).await;
        }
        if outdated.is_empty() { Ok(()) } else { self.rebuild(&Vec::from_iter(outdated)).await }
    }

    /// Whether the feed alone brings every value of a write to `table`.
    pub(super) fn feed_tells_all(&self, table: &str) -> bool {
        self.tables.is_master_only(table)
            || (self.tables.is_synced(table)
                && self
                    .master
                    .catalog()
                    .get(table)
                    .is_some_and(|table| table.columns.iter().all(|column| !column.unlogged)))
    }
}

fn cut_off(down: &Error) -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the commit was sent, and may or may not have happened: {}",
        down.message()
    ))
}
