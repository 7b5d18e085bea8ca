//! Narrowing a comparison to the groups of rows whose digests differ.
//!
//! The copy's side is computed from its stored rows each time, so a damaged one is noticed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{Digests, Summary, Visitor, random};
use nearcopy_core::cursor::sort;
use nearcopy_core::{Key, Result, Row, Table};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::job::Job;
use super::summaries::{Cursor, LOCAL_PAGE, Picker, Summaries, by_key, local_rows};
use crate::link::Census;
use crate::parts::Parts;

/// Stretches grow until the master takes about this long over one.
const STEP: Duration = Duration::from_millis(500);
/// Up to this many rows of the groups that differ are gathered from both sides at once.
const FEW_MEMBERS: u64 = 50_000;
const FIRST_STRETCH: usize = 20_000;
const LONGEST_STRETCH: usize = 250_000;

/// The number of a group's rows on one side, and the wrapping sum of their hashes.
#[derive(Clone, Copy, Default, PartialEq)]
struct Sum {
    rows: u64,
    hashes: u64,
}

impl Sum {
    fn add(&mut self, rows: u64, hashes: u64) {
        self.rows += rows;
        self.hashes = self.hashes.wrapping_add(hashes);
    }
}

/// The keys above `after` and up to `last`, in the master's order.
struct Stretch {
    after: Option<Key>,
    last: Option<Key>,
}

struct MasterSide {
    cursor: Cursor,
    sums: Vec<Sum>,
    stretches: Vec<Stretch>,
}

impl MasterSide {
    async fn advance(
        &mut self,
        parts: &Parts,
        job: &Job,
        digests: &dyn Digests,
        census: &Census<'_>,
        rows: usize,
    ) -> Result<()> {
        let Cursor::After(after) = std::mem::replace(&mut self.cursor, Cursor::Ended) else {
            return Ok(());
        };
        let last = parts.link.guard(digests.stretch(after.as_ref(), rows)).await?;

        let mut seen = 0;
        for (group, rows, hashes) in
            parts.link.guard(digests.sums(after.as_ref(), last.as_ref())).await?
        {
            self.sums[group].add(rows, hashes);
            seen += rows;
        }
        job.compared.fetch_add(seen, Relaxed);
        census.add(seen, last.is_none()).await?;

        self.cursor = Cursor::after(last.clone());
        self.stretches.push(Stretch { after, last });
        Ok(())
    }
}

struct LocalSide {
    cursor: Cursor,
    sums: Arc<Mutex<Vec<Sum>>>,
}

impl LocalSide {
    async fn advance(
        &mut self,
        parts: &Parts,
        table: &Table,
        digests: &Arc<dyn Digests>,
        rows: usize,
    ) -> Result<()> {
        for _ in 0..rows.div_ceil(LOCAL_PAGE) {
            let Cursor::After(after) = std::mem::replace(&mut self.cursor, Cursor::Ended) else {
                break;
            };
            self.cursor = Cursor::after(
                parts.writer.scan(table, after, LOCAL_PAGE, self.adder(digests)).await?,
            );
        }
        Ok(())
    }

    fn adder(&self, digests: &Arc<dyn Digests>) -> Box<dyn Visitor> {
        let digests = digests.clone();
        let sums = self.sums.clone();
        Box::new(move |row: Result<&Row, Key>| match row {
            Ok(row) => sums.lock()[digests.group(&row.key())].add(1, digests.hash(row)),
            // A row that cannot be decoded equals none.
            Err(key) => sums.lock()[digests.group(&key)].add(1, random()),
        })
    }
}

/// Picks the rows of the groups that differ.
struct Members {
    digests: Arc<dyn Digests>,
    differs: Vec<bool>,
}

impl Picker for Members {
    fn wants(&self, key: &Key) -> bool {
        self.differs[self.digests.group(key)]
    }

    fn pick(&self, row: Result<&Row, Key>) -> Option<Summary> {
        let key = row.as_ref().map_or_else(Key::clone, |row| row.key());
        self.wants(&key)
            .then(|| Summary { key, hash: row.ok().map(|row| self.digests.hash(row).into()) })
    }
}

/// The master's and the copy's rows in the groups that differ.
pub(super) async fn differing_groups<'a>(
    parts: &'a Parts,
    job: &'a Job,
    table: &'a Table,
    digests: Arc<dyn Digests>,
    census: &Census<'_>,
) -> Result<(Summaries<'a>, Summaries<'a>)> {
    let (master, local_sums) = sum_both_sides(parts, job, table, &digests, census).await?;
    let differs =
        Vec::from_iter(master.sums.iter().zip(&local_sums).map(|(master, local)| master != local));
    let groups: Arc<[usize]> = (0..differs.len()).filter(|group| differs[*group]).collect();
    if groups.is_empty() {
        return Ok((stream::empty().boxed(), stream::empty().boxed()));
    }

    let members: u64 =
        groups.iter().map(|group| master.sums[*group].rows + local_sums[*group].rows).sum();
    let master = master_members(parts, job, digests.clone(), groups, master.stretches);
    let local = local_rows(parts, job, table, Members { digests, differs });
    if members > FEW_MEMBERS || job.throttle.speed() < 1.0 {
        return Ok((master, local));
    }

    // A merge would have each side wait for the other. A sort gathers them, and spills long keys.
    let gather = |side| sort(side, by_key, parts.writer.sort_options());
    futures::try_join!(gather(master), gather(local))
}

async fn sum_both_sides(
    parts: &Parts,
    job: &Job,
    table: &Table,
    digests: &Arc<dyn Digests>,
    census: &Census<'_>,
) -> Result<(MasterSide, Vec<Sum>)> {
    let zeros = vec![Sum::default(); digests.groups()];
    let mut master =
        MasterSide { cursor: Cursor::START, sums: zeros.clone(), stretches: Vec::new() };
    let mut local = LocalSide { cursor: Cursor::START, sums: Arc::new(Mutex::new(zeros)) };

    let mut rows = FIRST_STRETCH;
    while !matches!((&master.cursor, &local.cursor), (Cursor::Ended, Cursor::Ended)) {
        rows = rows.min(job.throttle.burst());
        job.pace(if matches!(master.cursor, Cursor::Ended) { 0 } else { rows }).await;

        let began = Instant::now();
        let on_master = master.advance(parts, job, &**digests, census, rows);
        let on_copy = local.advance(parts, table, digests, rows);
        // Below full speed the two take turns, so that a resync never takes more than one core.
        if job.throttle.speed() < 1.0 {
            on_master.await?;
            on_copy.await?;
        } else {
            futures::try_join!(on_master, on_copy)?;
        }
        rows = if began.elapsed() < STEP {
            (rows * 4).min(LONGEST_STRETCH)
        } else {
            rows.div_ceil(4) * 3
        };
    }

    let local_sums = std::mem::take(&mut *local.sums.lock());
    Ok((master, local_sums))
}

fn master_members<'a>(
    parts: &'a Parts,
    job: &'a Job,
    digests: Arc<dyn Digests>,
    groups: Arc<[usize]>,
    stretches: Vec<Stretch>,
) -> Summaries<'a> {
    let members = stream::iter(stretches).then(move |Stretch { after, last }| {
        let digests = digests.clone();
        let groups = groups.clone();
        async move {
            let members =
                parts.link.guard(digests.members(&groups, after.as_ref(), last.as_ref())).await?;
            job.pace(members.len()).await;
            Result::<_>::Ok(stream::iter(members).map(Ok))
        }
    });
    members.try_flatten().boxed()
}
