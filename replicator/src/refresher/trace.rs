//! Finding the rows that the master's foreign keys carried a change to.
//!
//! The copy still has those rows as they were, so the change is followed through the copy.

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::{
    Catalog, Collation, ErrorKind, Filter, ForeignKey, Key, Query, Reader, Result, Row, Rows,
    Table, Value, Written,
};

use crate::order::{RowId, weight_of};
use crate::references::{
    acting_references, acts, cascades, dependents, key_references, moves_rows_unseen, reached_by,
};

/// A cascade that reaches more rows than this is not listed.
const MAX_ROWS: usize = 20_000;

/// The rows that may have changed, and the tables in which any may have.
#[derive(Default)]
pub(crate) struct Reach {
    pub(crate) rows: BTreeSet<RowId>,
    pub(crate) tables: BTreeSet<String>,
}

pub(super) struct Trace<'a> {
    replica: &'a dyn Reader,
    catalog: &'a Catalog,
    /// The bytes that are left for what is found.
    room: usize,
    reach: Reach,
    /// Changes whose own cascades are still to be found.
    unvisited: Vec<Written>,
    /// The changes that were found since rows last moved, by the row before and after.
    found: BTreeSet<(Option<RowId>, Option<RowId>)>,
    /// Rows that the copy does not have as they are yet, and that a cascade can lead through.
    expected: BTreeMap<Parent, Vec<Row>>,
}

/// What the rows of a table refer to by one of its references.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Parent {
    child: String,
    columns: Vec<(String, String)>,
    values: Key,
}

impl Parent {
    fn new<'v>(
        child: &str,
        reference: &ForeignKey,
        values: impl Iterator<Item = Result<&'v Value>>,
    ) -> Option<Self> {
        let values = values.map(|value| value.ok().cloned()).collect::<Option<_>>()?;
        Some(Self { child: child.to_owned(), columns: reference.columns.clone(), values })
    }
}

/// A column that must equal a value by the collation of the column that it refers to, which is how
/// a master matches references. No filter or index can do that.
struct LooseMatch {
    column: String,
    collation: Collation,
    folded: Value,
}

impl LooseMatch {
    fn new(column: &str, collation: &Collation, value: &Value) -> Self {
        let folded = collation.fold(value).into_owned();
        Self { column: column.to_owned(), collation: collation.clone(), folded }
    }

    fn holds(&self, row: &Row) -> bool {
        let is_equal =
            |value: &Value| !value.is_null() && *self.collation.fold(value) == self.folded;
        row.get(&self.column).is_ok_and(is_equal)
    }
}

impl<'a> Trace<'a> {
    pub(super) fn new(replica: &'a dyn Reader, catalog: &'a Catalog, max_weight: usize) -> Self {
        Self {
            replica,
            catalog,
            room: max_weight,
            reach: Reach::default(),
            unvisited: Vec::new(),
            found: BTreeSet::new(),
            expected: BTreeMap::new(),
        }
    }

    /// Counts `row` among those of the copy.
    pub(super) fn expect(&mut self, row: &Row) {
        let Some(table) = self.catalog.get(&row.table().name) else { return };
        for reference in acting_references(table) {
            let values = reference.columns.iter().map(|(here, _)| row.get(here));
            if let Some(parent) = Parent::new(&table.name, reference, values) {
                self.expected.entry(parent).or_default().push(row.clone());
            }
        }
    }

    /// What `changes` reach, if they come after all those that were followed before.
    pub(super) async fn follow(&mut self, changes: &[Written]) -> Result<Reach> {
        let catalog = self.catalog;
        let roots =
            Vec::from_iter(changes.iter().filter(|written| cascades(catalog, written)).cloned());
        self.reach = Reach::default();
        self.found.clear();

        for root in &roots {
            self.follow_root(root.clone()).await?;
            if self.is_full() {
                return Ok(Reach { rows: BTreeSet::new(), tables: reached_by(catalog, &roots) });
            }
        }
        Ok(std::mem::take(&mut self.reach))
    }

    async fn follow_root(&mut self, root: Written) -> Result<()> {
        // Once rows have moved, there may be others below those that were found before.
        if root.new.is_some() {
            self.found.clear();
        }

        self.unvisited = vec![root];
        while let Some(Written { old, new, .. }) = self.unvisited.pop().filter(|_| !self.is_full())
        {
            let Some(old) = old else { continue };
            self.visit(&old, new.as_ref()).await?;
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.room == 0 || self.reach.rows.len() > MAX_ROWS
    }

    async fn visit(&mut self, old: &Row, new: Option<&Row>) -> Result<()> {
        let parent = &old.table().name;
        let hidden =
            self.catalog.get(parent).into_iter().flat_map(|table| &table.hidden_dependents);
        self.reach.tables.extend(hidden.cloned());

        for (child, reference) in self.catalog.dependents(parent) {
            // Below a deleted row, a child may have been deleted or else had its reference cleared.
            if new.is_some() && !acts(reference, old, new) {
                continue;
            }
            let Some(referrers) = self.referrers(child, reference, old).await? else {
                self.add_whole(child);
                continue;
            };

            let values = reference.columns.iter().map(|(_, there)| old.get(there));
            let expected = Parent::new(&child.name, reference, values)
                .and_then(|parent| self.expected.get(&parent));
            let expected = stream::iter(expected.cloned().unwrap_or_default()).map(Ok);

            let mut referrers = referrers.chain(expected);
            while let Some(row) = referrers.try_next().await?.filter(|_| !self.is_full()) {
                if moves_rows_unseen(self.catalog, child, reference) {
                    self.add_whole(child);
                    break;
                }
                let new = new.filter(|_| !reference.sets_default);
                let moved = new.map(|new| repointed(&row, reference, new)).transpose()?;
                self.add(Written::new(Some(row), moved));
            }
        }
        Ok(())
    }

    /// Records that any row of `table` may have changed, with all below it.
    fn add_whole(&mut self, table: &Table) {
        self.reach.tables.insert(table.name.clone());
        self.reach.tables.extend(dependents(self.catalog, [&table.name]));
    }

    fn add(&mut self, change: Written) {
        let (old, new) = (change.old.as_ref().map(RowId::of), change.new.as_ref().map(RowId::of));
        for row in old.iter().chain(&new) {
            self.room = self.room.saturating_sub(row.weight());
            self.reach.rows.insert(row.clone());
        }

        change.new.iter().for_each(|moved| self.expect(moved));
        if self.found.insert((old, new)) {
            self.room = self.room.saturating_sub(weight_of(&change));
            self.unvisited.push(change);
        }
    }

    /// The copy's rows that refer to `parent`, unless it cannot tell.
    async fn referrers(
        &self,
        child: &Table,
        reference: &ForeignKey,
        parent: &Row,
    ) -> Result<Option<Rows>> {
        let mut query = Query::new(&child.name).select(self.linking_columns(child, reference));
        let mut loose_matches = Vec::new();
        for (here, there) in &reference.columns {
            let Ok(value) = parent.get(there) else { return Ok(None) };
            match self.other_collation(child, reference, here, there) {
                Some(collation) => loose_matches.push(LooseMatch::new(here, collation, value)),
                None => query = query.and(Filter::column(here).refers_to(value.clone())),
            }
        }
        let matches = move |row: &Row| ready(loose_matches.iter().all(|test| test.holds(row)));

        match self.replica.fetch(&query).await {
            // The table has no copy, or one with its earlier columns.
            Err(error) if matches!(error.kind(), ErrorKind::UnknownTable | ErrorKind::Invalid) => {
                Ok(None)
            }
            rows => Ok(Some(rows?.try_filter(matches).boxed())),
        }
    }

    /// The collation of the column referred to, if it ignores what that of `here` may not.
    fn other_collation(
        &self,
        child: &Table,
        reference: &ForeignKey,
        here: &str,
        there: &str,
    ) -> Option<&'a Collation> {
        let parent = self.catalog.get(&reference.table)?;
        let theirs = &parent.columns[parent.position(there).ok()?].collation;
        let own = &child.columns[child.position(here).ok()?].collation;
        (!theirs.is_exact() && theirs != own).then_some(theirs)
    }

    /// The columns of `table` that a trace needs. The others may be of any size.
    fn linking_columns(&self, table: &Table, reference: &ForeignKey) -> BTreeSet<String> {
        let key = table.key_columns().map(|column| &column.name);
        let referring =
            key_references(table).chain([reference]).flat_map(|reference| &reference.columns);
        let referring = referring.map(|(here, _)| here);
        let references = self.catalog.dependents(&table.name).map(|(_, reference)| reference);
        let referred_to =
            references.flat_map(|reference| &reference.columns).map(|(_, there)| there);

        let has = |column: &&String| table.position(column).is_ok();
        key.chain(referring).chain(referred_to.filter(has)).cloned().collect()
    }
}

/// `row`, referring to `parent` as that is now.
fn repointed(row: &Row, reference: &ForeignKey, parent: &Row) -> Result<Row> {
    let mut values = row.values().to_vec();
    for (here, there) in &reference.columns {
        let at = row.table().position(here)?;
        let value = parent.get(there)?.clone();
        values[at] = row.table().columns[at].ty.coerce(value).unwrap_or(Value::Null);
    }
    Row::new(row.table().clone(), values)
}
