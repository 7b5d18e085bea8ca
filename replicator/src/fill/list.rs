//! Keeping a record of each of the catalog's tables, and a copy of no other.

use std::collections::BTreeMap;

use nearcopy_core::backend::Slips;
use nearcopy_core::{Catalog, Result, Table};

use crate::parts::Parts;
use crate::tables::{Record, Shelved, State, Work};

/// Returns the tables that are to be copied.
pub(crate) async fn list_tables(parts: &Parts, catalog: &Catalog) -> Result<Vec<Table>> {
    let Parts { tables, directory, .. } = parts;
    let mut skipped = catalog.skipped().clone();
    let mut wanted = catalog.tables();
    for table in wanted.extract_if(.., |table| directory.is_local_only(&table.name)) {
        skipped.insert(table.name.clone(), "a local-only table has its name".into());
    }
    wanted.retain(|table| !tables.is_kept_on_master(&table.name));

    remove_all_but(parts, &wanted, catalog.slips()).await?;
    update_records(parts, catalog, &wanted, &skipped);
    Ok(wanted)
}

async fn remove_all_but(parts: &Parts, wanted: &[Table], slips: &Slips) -> Result<()> {
    let is_wanted = |name: &String| wanted.binary_search_by(|table| table.name.cmp(name)).is_ok();
    let is_leaving =
        |record: &Record| record.is_kept_on_master && !matches!(record.state, State::MasterOnly);

    let is_stored = |record: &Record| record.has_copy() || record.shelved.is_some();
    let mut names = parts.tables.names(|record| is_stored(record) || is_leaving(record));
    names.retain(|name| !is_wanted(name));
    for table in names {
        let is_spared = slips.spared.contains(&table)
            || (slips.spares_all && !parts.link.source.selects(&table));
        if !is_spared || parts.tables.is_kept_on_master(&table) {
            tracing::info!(table, "removing the copy of a table that is no longer wanted or there");
            parts.writer.remove_copy(&table).await?;
        } else if parts.tables.is(&table, Record::has_copy) {
            parts.writer.shelve_copy(&table, Shelved::LeftOut).await?;
        }
    }
    Ok(())
}

fn update_records(
    parts: &Parts,
    catalog: &Catalog,
    wanted: &[Table],
    skipped: &BTreeMap<String, String>,
) {
    let tables = &parts.tables;
    for (name, reason) in skipped {
        let is_news = tables.upsert(name, |record| {
            let is_news = match &record.state {
                State::Absent => true,
                State::Skipped(before) => before != reason,
                // A copy that has just been put in place goes in the next review.
                State::MasterOnly | State::Polled(_) | State::Followed(_) => false,
            };
            if is_news {
                record.state = State::Skipped(reason.clone());
            }
            is_news
        });
        if is_news {
            tracing::warn!(table = name, "the table is skipped: {reason}");
        }
    }

    for table in wanted {
        tables.upsert(&table.name, |record| {
            if let State::Skipped(_) = record.state {
                record.state = State::Absent;
            }
            // Its new copy will take the place of any that is shelved.
            record.shelved = None;
        });
    }

    tables.retain(|name, record| {
        record.is_kept_on_master
            || record.has_copy()
            || record.shelved.is_some()
            || record.work != Work::None
            || skipped.contains_key(name)
            || catalog.get(name).is_some()
    });
}
