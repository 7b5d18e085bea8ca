//! Reading rows through the primary key or an index.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fjall::Slice;
use nearcopy_core::{ErrorKind, Result, Row};

use super::access::{Access, Direction};
use super::run::{Found, Run};
use crate::codec::key::successor;
use crate::codec::row;
use crate::storage::{Entries, Tree};
use crate::table::{Decoder, MAX_CARRIED, Stored, StoredIndex};

/// Groups up to this size are turned around in memory; larger ones are sought again.
const SMALL_GROUP: usize = 8;
/// The most that one scan adds to the demand for its index.
const MAX_DEMAND: u64 = 100;

/// The searches that one scan of an index makes, or is spared, for rows that it could carry.
struct Demand {
    total: Arc<AtomicU64>,
    rows: u64,
}

impl Demand {
    fn add(&mut self, counts: bool) {
        self.rows += u64::from(counts);
    }
}

impl Drop for Demand {
    fn drop(&mut self) {
        // Neither scans that find one row, nor a few that are long, are worth a second copy of the table.
        if self.rows > 1 {
            self.total.fetch_add(self.rows.min(MAX_DEMAND), Relaxed);
        }
    }
}

/// What a scan finds of one row.
pub(super) enum Hit {
    /// The stored row is in `bytes`, from `start` on.
    Row { bytes: Slice, start: usize },
    /// An entry of this index, which has all the columns that are needed.
    Covered { index: usize, entry: Slice },
}

impl Hit {
    fn whole(bytes: Slice) -> Self {
        Self::Row { bytes, start: 0 }
    }

    pub(super) fn decode(&self, stored: &Stored, decoder: &mut Decoder) -> Result<Row> {
        match self {
            Self::Row { bytes, start } => decoder.row(&bytes[*start..]),
            Self::Covered { index, entry } => decoder.covered(&stored.indexes[*index], entry),
        }
    }
}

/// How far the reading of one [`Access`] has got.
pub(super) struct Scan {
    /// The entries that are left of the range that was begun last.
    entries: Option<Entries>,
    ranges_begun: usize,
    demand: Option<Demand>,
}

impl Scan {
    pub(super) fn new(stored: &Stored, access: &Access) -> Self {
        let demand = |at: usize| Demand { total: stored.indexes[at].demand.clone(), rows: 0 };
        Self { entries: None, ranges_begun: 0, demand: access.index.map(demand) }
    }

    /// The arguments must be the same each time.
    pub(super) fn next(
        &mut self,
        run: &Arc<Run>,
        stored: &Stored,
        access: &Access,
    ) -> Result<Option<Hit>> {
        loop {
            if let Some(entry) = self.entries.as_mut().and_then(Iterator::next) {
                run.tick()?;
                let (key, value) = entry?;
                return self.hit(run, stored, access, (&key, value)).map(Some);
            }

            self.entries = None;
            let Some(range) = access.ranges.get(self.ranges_begun) else { return Ok(None) };
            self.ranges_begun += 1;
            if !access.unique || access.index.is_some() {
                self.entries = Some(run.entries(stored, access, range.clone()));
                continue;
            }

            run.tick()?;
            let found = run.view.get(&stored.rows, &range.start)?;
            if let Some(bytes) = found.filter(|_| !range.is_empty()) {
                return Ok(Some(Hit::whole(bytes)));
            }
        }
    }

    fn hit(
        &mut self,
        run: &Run,
        stored: &Stored,
        access: &Access,
        (key, value): (&[u8], Slice),
    ) -> Result<Hit> {
        let Some((index, demand)) = access.index.zip(self.demand.as_mut()) else {
            return Ok(Hit::whole(value));
        };
        if let Some(carried) = row::carried(&value) {
            demand.add(!access.covering);
            return Ok(Hit::Row { start: value.len() - carried.len(), bytes: value });
        }
        if access.covering {
            return Ok(Hit::Covered { index, entry: value });
        }

        let bytes = run.load(stored, StoredIndex::split(key, &value)?.1)?;
        demand.add(bytes.len() <= MAX_CARRIED);
        Ok(Hit::whole(bytes))
    }
}

impl Run {
    pub(super) fn scan(self: &Arc<Self>, stored: &Arc<Stored>, access: &Access) -> Found {
        let (run, stored, access) = (self.clone(), stored.clone(), access.clone());
        let mut scan = Scan::new(&stored, &access);
        let mut decoder = Decoder::new(stored.clone());
        Box::new(std::iter::from_fn(move || {
            let hit = scan.next(&run, &stored, &access).transpose()?;
            Some(hit.and_then(|hit| hit.decode(&stored, &mut decoder)))
        }))
    }

    fn entries(
        self: &Arc<Self>,
        stored: &Stored,
        access: &Access,
        range: Range<Vec<u8>>,
    ) -> Entries {
        let tree = access.index.map_or(&stored.rows, |at| &stored.indexes[at].tree);
        match &access.direction {
            Direction::Regroup(resume) => self.regroup(tree.clone(), range, resume.clone()),
            direction => self.view.range(tree, range, *direction == Direction::Reverse),
        }
    }

    /// The stored row that an index entry with this `key` stands for.
    fn load(&self, stored: &Stored, key: &[u8]) -> Result<Slice> {
        let missing =
            || ErrorKind::Storage.because("an index entry has no row").in_table(&stored.table.name);
        self.view.get(&stored.rows, &stored.rows.key(key))?.ok_or_else(missing)
    }

    /// See [`Direction::Regroup`].
    fn regroup(self: &Arc<Self>, tree: Tree, range: Range<Vec<u8>>, resume: Vec<u8>) -> Entries {
        let run = self.clone();
        let mut backwards = run.view.range(&tree, range.clone(), true).peekable();
        let mut next_group = move || -> Result<Option<Entries>> {
            let Some((key, value)) = backwards.next().transpose()? else { return Ok(None) };
            let prefix = StoredIndex::split(&key, &value)?.0.to_vec();
            let mut group = vec![Ok((key, value))];
            let belongs = |entry: &Result<(Slice, Slice)>| {
                entry.as_ref().is_ok_and(|(key, _)| key.starts_with(&prefix))
            };
            group.extend(std::iter::from_fn(|| backwards.next_if(belongs)).take(SMALL_GROUP));
            if group.len() <= SMALL_GROUP {
                return Ok(Some(Box::new(group.into_iter().rev())));
            }
            backwards = run.view.range(&tree, range.start.clone()..prefix.clone(), true).peekable();
            let start =
                if resume.starts_with(&prefix) { &resume } else { &prefix }.max(&range.start);
            Ok(Some(run.view.range(
                &tree,
                start.clone()..successor(&prefix).min(range.end.clone()),
                false,
            )))
        };
        let groups = std::iter::from_fn(move || next_group().transpose());
        Box::new(
            groups.flat_map(|group| {
                group.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
            }),
        )
    }

    /// Each group lists its rows in key order, so each can skip to where another has got to.
    pub(super) fn intersect(self: &Arc<Self>, stored: &Arc<Stored>, groups: &[Access]) -> Found {
        let (run, stored, groups) = (self.clone(), stored.clone(), groups.to_vec());
        let mut prefixes = vec![None; groups.len()];
        let mut candidate = Vec::new();
        let mut next = move || {
            let mut agreed = 0;
            for (number, group) in groups.iter().enumerate().cycle() {
                run.tick()?;
                let (Some(index), [range]) = (group.index, group.ranges.as_slice()) else { break };
                let start = prefixes[number]
                    .as_ref()
                    .map(|prefix: &Vec<u8>| [prefix, &candidate[..]].concat());
                let start = start.unwrap_or_default().max(range.start.clone());
                let mut entries =
                    run.view.range(&stored.indexes[index].tree, start..range.end.clone(), false);
                let Some((key, value)) = entries.next().transpose()? else { break };
                let (prefix, found) = StoredIndex::split(&key, &value)?;
                prefixes[number].get_or_insert_with(|| prefix.to_vec());
                agreed = match found.cmp(&candidate) {
                    std::cmp::Ordering::Less => 0,
                    std::cmp::Ordering::Equal => agreed + 1,
                    std::cmp::Ordering::Greater => {
                        candidate = found.to_vec();
                        1
                    }
                };
                if agreed == groups.len() {
                    let row = stored.decode(&run.load(&stored, &candidate)?)?;
                    candidate.push(0);
                    return Ok(Some(row));
                }
            }
            Ok(None)
        };
        Box::new(std::iter::from_fn(move || next().transpose()).fuse())
    }
}
