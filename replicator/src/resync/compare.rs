//! The symmetric difference of a master's table and its copy.

use std::future::ready;
use std::sync::atomic::Ordering::Relaxed;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{Expr, Summary};
use nearcopy_core::cursor::{Side, merge_join, sort};
use nearcopy_core::{Key, Result, Row, Rows, Table};

use super::digests::differing_groups;
use super::job::Job;
use super::summaries::{Picker, Summaries, by_key, local_rows, master_rows, summary};
use crate::link::{Census, Scan};
use crate::parts::Parts;

/// Picks the rows that pass a filter, and those that cannot be decoded.
struct Passing(Expr);

impl Picker for Passing {
    fn wants(&self, _: &Key) -> bool {
        true
    }

    fn pick(&self, row: Result<&Row, Key>) -> Option<Summary> {
        match row {
            Ok(row) => self.0.matches_alone(row).then(|| summary(row)),
            Err(key) => Some(Summary { key, hash: None }),
        }
    }
}

/// The keys of the rows that are missing, extra or different, among those that pass `filter`.
pub(super) async fn suspects<'a>(
    parts: &'a Parts,
    job: &'a Job,
    table: &'a Table,
    filter: Expr,
    census: &'a Census<'a>,
) -> Result<BoxStream<'a, Result<Key>>> {
    let Parts { link, writer, options, .. } = parts;
    let is_large =
        |(copy, rows): &(Table, u64)| copy.name == table.name && *rows >= options.digest_rows;
    let wants_digests = !job.options.full
        && !census.objects()
        && filter == Expr::Const(true)
        && writer.copies().iter().any(is_large);
    let digests = if wants_digests { link.guard(link.source.digests(table)).await? } else { None };

    // Digests count the rows themselves.
    let count_per_row = u64::from(digests.is_none());
    let (mut master, local) = match digests {
        Some(digests) => differing_groups(parts, job, table, digests, census).await?,
        None => (
            master_rows(job, Scan::begin(census, options.limits.page).await?),
            local_rows(parts, job, table, Passing(filter)),
        ),
    };
    // The master pages in its own collation, which only an index can give cheaply.
    if census.objects() || !link.source.scans_in_key_order(table) {
        master = sort(master, by_key, writer.sort_options()).await?;
    }

    Ok(differing(job, master, local, count_per_row))
}

/// The same on a fleet's member, which compares with the relay's rows.
pub(super) async fn suspects_by_relay<'a>(
    parts: &'a Parts,
    job: &'a Job,
    table: &'a Table,
    filter: Expr,
    relays: Rows,
) -> Result<BoxStream<'a, Result<Key>>> {
    let passing = Passing(filter.clone());
    let relays = relays.try_filter_map(move |row| ready(Ok(passing.pick(Ok(&row)))));
    let relays = sort(relays, by_key, parts.writer.sort_options()).await?;
    Ok(differing(job, relays, local_rows(parts, job, table, Passing(filter)), 1))
}

fn differing<'a>(
    job: &'a Job,
    master: Summaries<'a>,
    local: Summaries<'a>,
    count_per_row: u64,
) -> BoxStream<'a, Result<Key>> {
    let suspect = move |side: Side<Summary>| {
        job.compared.fetch_add(count_per_row, Relaxed);
        ready(Ok(match side {
            Side::Both(master, local) if master.hash.is_some() && master.hash == local.hash => None,
            Side::Left(row) | Side::Right(row) | Side::Both(row, _) => Some(row.key),
        }))
    };
    merge_join(master, local, by_key).try_filter_map(suspect).boxed()
}
