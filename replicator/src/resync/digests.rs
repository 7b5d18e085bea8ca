//! Narrowing a comparison to the groups of rows whose digests differ.
//!
//! The replica's side is computed from its stored rows each time, so a damaged one is noticed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::Instant;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{Digests, Summary};
use nearcopy_core::{Key, Result, Row, Table};
use parking_lot::Mutex;

use super::compare::{LOCAL_PAGE, Summaries};
use super::job::Job;
use crate::replicator::Replicator;

/// Stretches grow until the master takes about this long over one.
const STEP: Duration = Duration::from_millis(500);
/// Up to this many rows of the groups that differ are gathered in memory.
const FEW_MEMBERS: u64 = 50_000;
const FIRST_STRETCH: usize = 20_000;
const LONGEST_STRETCH: usize = 250_000;

/// For each group, the master's rows and sum less the replica's. Any but zero is a difference.
type Balance = Arc<Mutex<Vec<(u64, u64)>>>;

fn add(balance: &mut (u64, u64), rows: u64, sum: u64) {
    *balance = (balance.0.wrapping_add(rows), balance.1.wrapping_add(sum));
}

impl Replicator {
    /// The master's and the replica's rows in the groups that differ.
    pub(super) async fn differing_groups<'a>(
        &'a self,
        job: &'a Job,
        table: &'a Table,
        digests: Arc<dyn Digests>,
    ) -> Result<(Summaries<'a>, Summaries<'a>)> {
        let balance: Balance = Arc::new(Mutex::new(vec![(0, 0); digests.groups()]));
        // Where each side goes on; none once it has ended.
        let (mut master, mut local) = (Some(None), Some(None));
        let (mut stretches, mut rows, mut sizes) =
            (Vec::new(), FIRST_STRETCH, vec![0; digests.groups()]);
        while master.is_some() || local.is_some() {
            rows = rows.min(job.throttle.burst());
            job.pace(if master.is_some() { rows } else { 0 }).await;
            let began = Instant::now();
            let on_master = async {
                let Some(after) = master.take() else { return Ok(()) };
                let last = self.guard(digests.stretch(after.as_ref(), rows)).await?;
                for (group, count, sum) in
                    self.guard(digests.sums(after.as_ref(), last.as_ref())).await?
                {
                    add(&mut balance.lock()[group], count, sum);
                    sizes[group] += count;
                    job.compared.fetch_add(count, Relaxed);
                }
                master = last.clone().map(Some);
                stretches.push((after, last));
                Result::<_>::Ok(())
            };
            let on_replica = async {
                for _ in 0..rows.div_ceil(LOCAL_PAGE) {
                    let Some(after) = local.take() else { break };
                    local = self
                        .store
                        .scan(table, after, LOCAL_PAGE, subtract(&digests, &balance))
                        .await?
                        .map(Some);
                }
                Result::<_>::Ok(())
            };
            // Below full speed the two take turns, so that a resync never takes more than one core.
            if job.throttle.speed() < 1.0 {
                on_master.await?;
                on_replica.await?;
            } else {
                futures::try_join!(on_master, on_replica)?;
            }
            rows = if began.elapsed() < STEP {
                (rows * 4).min(LONGEST_STRETCH)
            } else {
                rows.div_ceil(4) * 3
            };
        }
        let differs: Vec<bool> = balance.lock().iter().map(|balance| *balance != (0, 0)).collect();
        let groups: Arc<[usize]> = (0..differs.len()).filter(|group| differs[*group]).collect();
        if groups.is_empty() {
            return Ok((stream::empty().boxed(), stream::empty().boxed()));
        }
        let both_sides = |group: &usize| (2 * sizes[*group]).wrapping_sub(balance.lock()[*group].0);
        let few = groups.iter().map(both_sides).sum::<u64>() <= FEW_MEMBERS;
        let shared = digests.clone();
        let members =
            stream::iter(stretches).then(move |(after, last): (Option<Key>, Option<Key>)| {
                let (digests, groups) = (shared.clone(), groups.clone());
                async move {
                    let members =
                        self.guard(digests.members(&groups, after.as_ref(), last.as_ref())).await?;
                    job.pace(members.len()).await;
                    Result::<_>::Ok(stream::iter(members).map(Ok))
                }
            });
        let grouping = digests.clone();
        let wants = move |key: &Key| differs[grouping.group(key)];
        let wanted = wants.clone();
        let pick = move |row: Result<&Row, Key>| {
            let key = row.as_ref().map_or_else(Key::clone, |row| row.key());
            wanted(&key)
                .then(|| Summary { key, hash: row.ok().map(|row| digests.hash(row).into()) })
        };
        let (master, local) =
            (members.try_flatten().boxed(), self.local_rows(job, table, wants, pick));
        if !few || job.throttle.speed() < 1.0 {
            return Ok((master, local));
        }
        // A merge would have each side wait for the other.
        let (master, local) =
            futures::try_join!(master.try_collect::<Vec<_>>(), local.try_collect::<Vec<_>>())?;
        Ok((stream::iter(master).map(Ok).boxed(), stream::iter(local).map(Ok).boxed()))
    }
}

fn subtract(
    digests: &Arc<dyn Digests>,
    balance: &Balance,
) -> Box<dyn nearcopy_core::backend::Visitor> {
    let (digests, balance) = (digests.clone(), balance.clone());
    Box::new(move |row: Result<&Row, Key>| {
        let (group, hash) = match row {
            Ok(row) => (digests.group(&row.key()), digests.hash(row)),
            Err(key) => (digests.group(&key), nearcopy_core::backend::random()),
        };
        add(&mut balance.lock()[group], 1_u64.wrapping_neg(), hash.wrapping_neg());
    })
}
