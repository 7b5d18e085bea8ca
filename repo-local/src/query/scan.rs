//! Reading rows through the primary key or an index.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fjall::Slice;
use nearcopy_core::{ErrorKind, Result};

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

impl Run {
    pub(super) fn scan(self: &Arc<Self>, stored: &Arc<Stored>, access: &Access) -> Found {
        let (run, stored, Access { index, covering, unique, direction, .. }) =
            (self.clone(), stored.clone(), access.clone());
        let ranges = access.ranges.clone().into_iter();
        if unique && index.is_none() {
            let get = move |range: Range<Vec<u8>>| {
                run.tick()?;
                let bytes = run.view.get(&stored.rows, &range.start)?.filter(|_| !range.is_empty());
                bytes.map(|bytes| stored.decode(&bytes)).transpose()
            };
            return Box::new(ranges.filter_map(move |range| get(range).transpose()));
        }
        let (reader, tree) =
            (run.clone(), index.map_or(&stored.rows, |at| &stored.indexes[at].tree).clone());
        let entries = ranges.flat_map(move |range| match &direction {
            Direction::Regroup(resume) => reader.regroup(tree.clone(), range, resume.clone()),
            direction => reader.view.range(&tree, range, *direction == Direction::Reverse),
        });
        let mut decoder = Decoder::new(stored.clone());
        let Some(index) = index else {
            return Box::new(entries.map(move |entry| {
                run.tick()?;
                decoder.row(&entry?.1)
            }));
        };

        let mut demand = Demand { total: stored.indexes[index].demand.clone(), rows: 0 };
        Box::new(entries.map(move |entry| {
            run.tick()?;
            let (key, value) = entry?;
            if let Some(bytes) = row::carried(&value) {
                demand.add(!covering);
                return decoder.row(bytes);
            }
            if covering {
                return decoder.covered(&stored.indexes[index], &value);
            }
            let bytes = run.load(&stored, StoredIndex::split(&key, &value)?.1)?;
            demand.add(bytes.len() <= MAX_CARRIED);
            decoder.row(&bytes)
        }))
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
