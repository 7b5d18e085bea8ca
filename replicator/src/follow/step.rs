//! One step of the feed: the changes that readers get at once, and where they must end.
//!
//! A step ends with a transaction, and usually with the first that it can. It goes on to a later
//! position when the copy is ahead of the feed, or when it has taken in rows that were read from the
//! master. Either way it then passes over rows that are ahead of it, and none of that shows.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy_core::backend::{Change, Waypoint};
use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Key, Result, Row, Table};

use super::unlogged::{Reading, RowReader, Wanted, complete, is_current};
use crate::link::Found;
use crate::order::{Doubts, RowId, RowSet};
use crate::parts::Parts;
use crate::tables::Record;
use crate::writer::{Chunk, OpenStep, StepEnd};

/// How often a step goes on for values that were read too late. Under steady writes to the same
/// rows there always are some, and then a later step sets them right.
const MAX_EXTENSIONS: usize = 2;
/// How often it reads rows that replay got wrong, before it gives up on their tables.
const MAX_REPAIRS: usize = 8;

pub(super) struct Step<'a> {
    parts: &'a Parts,
    reader: RowReader<'a>,
    /// The changes that the writer has, and those after them.
    spooled: Option<OpenStep>,
    chunk: Chunk,
    weight: usize,
    /// It may not end before this.
    target: Position,
    phase: Phase,

    doubts: Doubts,
    /// Whether it has taken in values from after `target`.
    has_later_values: bool,
    extensions: usize,
    repairs: usize,
    /// The rows that the last step owes, until they are read, and those that this one will.
    inherited: BTreeSet<RowId>,
    owed: RowSet,
    is_replay: bool,
}

enum Phase {
    /// Rows may still get ahead of the step. If any do, these doubts count too.
    Open(Doubts),
    Sealed,
}

/// What a step must do before it can end.
enum Next {
    AwaitChanges,
    Read(BTreeSet<RowId>),
    Extend,
    Seal,
    Commit,
}

impl<'a> Step<'a> {
    pub(super) fn new(parts: &'a Parts) -> Self {
        let limits = parts.options.limits;
        Self {
            parts,
            reader: RowReader::new(&parts.link, limits.page),
            spooled: None,
            chunk: Chunk::default(),
            weight: 0,
            target: Position::default(),
            phase: Phase::Open(Doubts::over_any_rows(limits.keys)),
            doubts: Doubts::over_level_rows(limits.keys),
            has_later_values: false,
            extensions: 0,
            repairs: 0,
            inherited: parts.writer.debts.rows(),
            owed: RowSet::default(),
            is_replay: false,
        }
    }

    /// Takes in the next changes, with the values that the log leaves out of them.
    pub(super) async fn add(&mut self, mut chunk: Chunk) -> Result<()> {
        let mut changes = std::mem::take(&mut chunk.changes);
        self.chunk.append(chunk);
        // A table that the step has given up on is copied again, and is not waited for twice.
        changes.retain(|change| !self.doubts.overflowed().contains(&change.table().name));

        let wanted = Wanted::among(&changes, |table| self.is_on_feed(table));
        loop {
            let unread = wanted.keys(&changes, self.reader.max_keys());
            if unread.is_empty() {
                break;
            }
            match self.reader.read(&unread).await? {
                Reading::Found { keys, rows } => {
                    let covered = changes.drain(..wanted.prefix_with(&changes, keys)).collect();
                    self.add_completed(covered, &wanted, &rows).await?;
                }
                Reading::Unreadable(table, error) => {
                    changes.retain(|change| change.table().name != table);
                    self.give_up_on(table, &error);
                }
            }
        }

        for change in changes {
            self.push(change).await?;
        }
        Ok(())
    }

    /// Applies the step if it may end `at` this place, or else gives it back to be added to.
    pub(super) async fn end_at(mut self, at: Waypoint) -> Result<Option<Self>> {
        let position = at.position;
        loop {
            match self.next(position) {
                Next::AwaitChanges => return Ok(Some(self)),
                Next::Read(rows) => {
                    self.add_from_master(rows).await?;
                    self.extend().await?;
                }
                Next::Extend => {
                    self.extensions += 1;
                    self.extend().await?;
                }
                Next::Seal => self.seal(position),
                Next::Commit => return self.commit(at).await.map(|()| None),
            }
        }
    }

    fn next(&mut self, position: Position) -> Next {
        if position < self.target || self.is_held_back(position) {
            return Next::AwaitChanges;
        }

        let mut rows = std::mem::take(&mut self.inherited);
        if !self.doubts.wrong().is_empty() && self.repairs < MAX_REPAIRS {
            self.repairs += 1;
            rows.extend(self.doubts.wrong().iter().cloned());
        }

        match self.phase {
            _ if !rows.is_empty() => Next::Read(rows),
            _ if self.has_later_values && self.may_extend() => Next::Extend,
            Phase::Open(_) => Next::Seal,
            Phase::Sealed => Next::Commit,
        }
    }

    /// Whether the copy is ahead of `position`, so that the step must go on.
    fn is_held_back(&self, position: Position) -> bool {
        let lead = &mut self.parts.order.lock().lead;
        let is_held_back = !lead.allows_step_to(position);
        if is_held_back {
            lead.held_back_step(position);
        }
        is_held_back
    }

    fn may_extend(&self) -> bool {
        self.extensions < MAX_EXTENSIONS
    }

    /// Has the step go on until it has passed all that it has read from the master.
    async fn extend(&mut self) -> Result<()> {
        self.target = self.parts.link.barrier().await?;
        self.has_later_values = false;
        self.is_replay = true;
        Ok(())
    }

    /// Keeps more rows from getting ahead of the step, unless some just did.
    fn seal(&mut self, position: Position) {
        let lead = &mut self.parts.order.lock().lead;
        if !lead.allows_step_to(position) {
            return;
        }

        lead.seal();
        if let Phase::Open(doubts) = std::mem::replace(&mut self.phase, Phase::Sealed)
            && lead.exists()
        {
            self.doubts.merge(doubts);
            self.is_replay = true;
        }
    }

    async fn commit(mut self, at: Waypoint) -> Result<()> {
        let wrong = self.doubts.wrong().iter().map(|row| &row.table);
        self.chunk.lost.extend(wrong.chain(self.doubts.overflowed()).cloned());

        let open = self.open().await;
        let owed = Vec::from_iter(self.owed.into_rows());
        let end = StepEnd { at, owed, is_replay: self.is_replay };
        self.parts.writer.commit_step(open, self.chunk, end).await
    }

    async fn open(&mut self) -> OpenStep {
        match self.spooled.take() {
            Some(open) => open,
            None => self.parts.writer.begin_step().await,
        }
    }

    async fn push(&mut self, change: Change) -> Result<()> {
        self.doubts.replay(&change);
        if let Phase::Open(doubts) = &mut self.phase {
            doubts.replay(&change);
            // A cascade that came after this change may be in the copy, and is not in the log.
            if self.parts.writer.has_unlogged_cascades(change.table()) {
                match &change {
                    Change::Truncate(table) => doubts.mark_all_wrong(&table.name),
                    _ => RowId::all_of(&change).for_each(|row| doubts.mark_wrong(row)),
                }
            }
        }

        self.weight += change.weight();
        self.chunk.changes.push(change);
        if self.weight > self.parts.options.limits.spool {
            let open = self.open().await;
            self.spooled =
                Some(self.parts.writer.spool(open, std::mem::take(&mut self.chunk)).await?);
            self.weight = 0;
        }
        Ok(())
    }

    /// Sets a row to what the master has now, which is ahead of the changes so far.
    async fn push_current(&mut self, table: &Table, key: Key, current: Option<Row>) -> Result<()> {
        let row = RowId::new(&table.name, key.clone());
        self.push(current.map_or(Change::Delete(table.clone(), key), Change::Put)).await?;
        self.doubts.mark_ahead(row);
        Ok(())
    }

    fn is_on_feed(&self, table: &str) -> bool {
        self.parts.tables.is(table, Record::is_on_feed)
    }

    fn give_up_on(&mut self, table: String, error: &Error) {
        tracing::info!(table, %error, "cannot read what the log leaves out; copying the table again");
        self.doubts.mark_all_wrong(&table);
    }

    /// Adds `changes`, given the master's `current` rows for those that are incomplete.
    async fn add_completed(
        &mut self,
        changes: Vec<Change>,
        wanted: &Wanted,
        current: &Found,
    ) -> Result<()> {
        // Whether each row's last change here is its last on the master too.
        let mut is_last = BTreeMap::new();
        for change in changes {
            let Some(row) = wanted.row_of(&change).cloned() else {
                self.push(change).await?;
                continue;
            };
            let id = RowId::of(&row);
            let table = row.table();

            match current.get(&id) {
                Some(now) if now.table().shape() != table.shape() => {
                    self.doubts.mark_all_wrong(&table.name)
                }
                Some(now) => {
                    is_last.insert(id, is_current(&change, now));
                    for change in complete(change, now)? {
                        self.push(change).await?;
                    }
                }
                // A later change has taken the row away, and the step goes on until it has that.
                None if self.may_extend() => {
                    is_last.insert(id, false);
                    for gone in RowId::all_of(&change).collect::<BTreeSet<_>>() {
                        self.push_current(table, gone.key, None).await?;
                    }
                }
                None => {
                    self.owe(id);
                    self.push(change).await?;
                }
            }
        }

        self.has_later_values |= is_last.values().any(|is_last| !is_last);
        Ok(())
    }

    fn owe(&mut self, row: RowId) {
        if self.owed.weight() <= self.parts.options.limits.keys {
            self.owed.insert(row);
        } else {
            self.parts.tables.distrust(&row.table);
        }
    }

    /// Adds `rows` as the master has them now.
    async fn add_from_master(&mut self, rows: BTreeSet<RowId>) -> Result<()> {
        let catalog = self.parts.link.catalog();
        let mut unread = Vec::new();
        for row in rows {
            match catalog.get(&row.table).filter(|table| table.key.len() == row.key.len()) {
                Some(table) if self.is_on_feed(&row.table) => unread.push((table.clone(), row.key)),
                _ => self.doubts.mark_all_wrong(&row.table),
            }
        }

        while !unread.is_empty() {
            match self.reader.read(&unread).await? {
                Reading::Found { keys, mut rows } => {
                    for (table, key) in unread.drain(..keys).collect::<Vec<_>>() {
                        let current = rows.remove(&RowId::new(&table.name, key.clone()));
                        self.push_current(&table, key, current).await?;
                    }
                }
                Reading::Unreadable(name, error) => {
                    unread.retain(|(table, _)| table.name != name);
                    self.give_up_on(name, &error);
                }
            }
        }
        Ok(())
    }
}
