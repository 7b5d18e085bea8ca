//! Which indexes a table gets, and the entries that a row has in each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use nearcopy_core::capability::IndexInfo;
use nearcopy_core::{ErrorKind, Index, Members, Order, Result, Table, Value};
use serde::{Deserialize, Serialize};

use crate::codec::{key, row};
use crate::storage::{Tree, View};

/// A longer row is searched for: that costs little beside reading it, and a second copy costs much.
pub(crate) const MAX_CARRIED: usize = 1024;

/// One column of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) position: usize,
    pub(crate) descending: bool,
    /// Whether its text is folded by the column's collation, which serves equality but not order.
    pub(crate) folded: bool,
}

impl Part {
    pub(crate) fn of_key(table: &Table) -> Vec<Self> {
        let part = |at: &usize| Self {
            position: *at,
            descending: table.descending.contains(at),
            folded: false,
        };
        table.key.iter().map(part).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexSpec {
    pub(crate) parts: Vec<Part>,
    pub(crate) unique: bool,
    pub(crate) members: Option<Members>,
}

impl IndexSpec {
    /// The indexes that `table` asks for, less those that another one does the work of.
    pub(crate) fn wanted(table: &Table) -> Result<Vec<Self>> {
        let key =
            Index::on(table.key_columns().map(|column| Order::ascending(&column.name))).unique();
        let mut specs: Vec<Self> = Vec::new();
        for index in table.indexes.iter().chain(table.key_folds().then_some(&key)) {
            let mut parts = Vec::<Part>::new();
            for order in &index.columns {
                let position = table.position(&order.column)?;
                let folded =
                    index.members.is_none() && !table.columns[position].collation.is_exact();
                if parts.iter().all(|part| part.position != position) {
                    parts.push(Part { position, descending: order.descending, folded });
                }
            }
            // A folded column is sought by equality in one index, and by range or order in another.
            let mut spec = Self { parts, unique: index.unique, members: index.members };
            specs.push(spec.clone());
            while let Some(last) = spec.parts.iter_mut().rfind(|part| part.folded) {
                (last.folded, spec.unique) = (false, false);
                specs.push(spec.clone());
            }
        }
        specs.sort_by_key(|spec| std::cmp::Reverse((spec.parts.len(), spec.unique)));
        let clustered = Self { parts: Part::of_key(table), unique: true, members: None };
        let mut kept: Vec<Self> = Vec::new();
        for spec in specs {
            if !kept.iter().chain([&clustered]).any(|other| other.subsumes(&spec)) {
                kept.push(spec);
            }
        }
        Ok(kept)
    }

    fn subsumes(&self, other: &Self) -> bool {
        let same_uniqueness =
            !other.unique || (self.unique && self.parts.len() == other.parts.len());
        self.members == other.members && self.parts.starts_with(&other.parts) && same_uniqueness
    }

    pub(crate) fn info(&self, table: &Table) -> IndexInfo {
        let order = |part: &Part| match (&table.columns[part.position].name, part.descending) {
            (name, true) => Order::descending(name),
            (name, false) => Order::ascending(name),
        };
        let mut info = IndexInfo::default();
        info.columns = self.parts.iter().map(order).collect();
        info.folded = self.parts.iter().any(|part| part.folded);
        (info.unique, info.members) = (self.unique, self.members);
        info
    }

    pub(crate) fn describe(&self, table: &Table) -> String {
        self.info(table).columns.iter().map(Order::to_string).collect::<Vec<_>>().join(", ")
    }
}

/// An entry's key is the indexed values, then the row's key, so that a passing clash of unique
/// values loses nothing. Its value is where the row's key starts, then the covered values exactly,
/// or in place of those the whole row.
#[derive(Clone)]
pub(crate) struct StoredIndex {
    pub(crate) spec: IndexSpec,
    pub(crate) tree: Tree,
    /// The positions of the columns whose values the entries hold.
    pub(crate) covered: Vec<usize>,
    /// Whether the entry of each row of at most [`MAX_CARRIED`] bytes holds that row.
    pub(crate) carries: bool,
    /// How many searches for rows it has cost lately, or has spared by carrying them.
    pub(crate) demand: Arc<AtomicU64>,
    /// Set before the first entry under [`Self::overflow`] is committed, and not cleared, so that
    /// queries need not look for one in any other index.
    has_overflowed: Arc<AtomicBool>,
}

/// A row, as far as its entries are made from it.
#[derive(Clone, Copy)]
pub(crate) struct Indexed<'a> {
    /// Its key in the rows' tree.
    pub(crate) place: &'a [u8],
    pub(crate) values: &'a [Value],
    /// The row as it is stored. It may be left empty if only the entries' keys are wanted.
    pub(crate) bytes: &'a [u8],
}

/// One entry, and whether a null among its values frees it from uniqueness.
pub(crate) struct Entry<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    /// The part of the key that is the same for rows that clash, unless one of its values is null.
    pub(crate) unique: Option<&'a [u8]>,
}

impl StoredIndex {
    pub(crate) fn new(spec: IndexSpec, tree: Tree, table: &Table) -> Result<Self> {
        if spec.parts.iter().any(|part| part.position >= table.columns.len()) {
            return Err(ErrorKind::Storage
                .because("an index names no column")
                .in_table(&table.name));
        }
        let own = spec.parts.iter().map(|part| part.position).filter(|_| spec.members.is_none());
        let covered =
            own.filter(|at| !table.key.contains(at)).chain(table.key.iter().copied()).collect();
        Ok(Self {
            spec,
            tree,
            covered,
            carries: false,
            demand: Arc::default(),
            has_overflowed: Arc::default(),
        })
    }

    /// The same index, with the entries that `old` has.
    pub(super) fn with_entries_of(self, old: &Self) -> Self {
        Self { spec: self.spec, covered: self.covered, ..old.clone() }
    }

    /// Takes up the entries that an earlier run left.
    pub(super) fn recover(self, view: &View) -> Result<Self> {
        self.has_overflowed.store(self.find_overflow(view)?, SeqCst);
        Ok(self)
    }

    /// The start of the keys that stand for rows whose values are too long to index. While there is
    /// one, the index is not used.
    pub(crate) fn overflow(&self) -> Vec<u8> {
        self.tree.key([0])
    }

    /// Whether `view` has an entry for the values of every row.
    pub(crate) fn is_usable(&self, view: &View) -> Result<bool> {
        Ok(!self.has_overflowed() || !self.find_overflow(view)?)
    }

    /// Whether any snapshot may have a row that is too long for it.
    pub(crate) fn has_overflowed(&self) -> bool {
        self.has_overflowed.load(SeqCst)
    }

    fn find_overflow(&self, view: &View) -> Result<bool> {
        Ok(view.prefix(&self.tree, &self.overflow()).next().transpose()?.is_some())
    }

    /// Calls `emit` with each entry of a row. `buffer` is scratch space.
    pub(crate) fn entries(
        &self,
        table: &Table,
        Indexed { place, values, bytes }: Indexed<'_>,
        buffer: &mut Vec<u8>,
        mut emit: impl FnMut(Entry<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut entry = |member: Option<&Value>| {
            buffer.clear();
            buffer.extend(self.tree.id.to_be_bytes());
            let mut has_null = false;
            for part in &self.spec.parts {
                let value = member.unwrap_or(&values[part.position]);
                has_null |= value.is_null();
                match part.folded {
                    true => key::put(
                        &table.columns[part.position].collation.fold(value),
                        part.descending,
                        buffer,
                    ),
                    false => key::put(value, part.descending, buffer),
                }
            }
            let overflows = buffer.len() + place.len() > key::MAX_LENGTH;
            if overflows {
                self.has_overflowed.store(true, SeqCst);
                *buffer = self.overflow();
            }
            let own = buffer.len();
            buffer.extend_from_slice(&place[Tree::PREFIX..]);
            let split = buffer.len();
            if self.carries && (1..=MAX_CARRIED).contains(&bytes.len()) {
                row::encode_carried(own as u32, bytes, buffer);
            } else {
                let covered = self.covered.iter().filter(|_| !overflows).map(|at| &values[*at]);
                row::encode(own as u32, covered, buffer);
            }
            let unique = (self.spec.unique && !has_null).then(|| &buffer[..own]);
            emit(Entry { key: &buffer[..split], value: &buffer[split..], unique })
        };
        match (self.spec.members, self.spec.parts.first()) {
            (Some(members), Some(Part { position, .. })) => members
                .of(&values[*position], &table.columns[*position].ty)
                .try_for_each(|member| entry(Some(member))),
            _ => entry(None),
        }
    }

    /// Splits an entry's key into the indexed values and the row's key.
    pub(crate) fn split<'a>(key: &'a [u8], value: &[u8]) -> Result<(&'a [u8], &'a [u8])> {
        let parts = row::number(value).and_then(|own| key.split_at_checked(own as usize));
        parts.ok_or_else(|| ErrorKind::Storage.because("an index entry is damaged"))
    }
}
