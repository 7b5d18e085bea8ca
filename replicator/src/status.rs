//! Telling how the stack is doing.

use std::collections::BTreeMap;

use nearcopy_core::capability::{PendingCommitsStatus, Status, TableStatus};

use crate::order::Stage;
use crate::parts::Parts;
use crate::tables::{Enrollment, Record, Shelved, State};

const LEFT_OUT: &str = "it is left out, and its copy is kept in case that is a mistake";
pub(crate) const PARTLY_HIDDEN: &str =
    "its rules now hide a part of its copy, so it waits for a new one from the master";

pub(crate) fn status(parts: &Parts) -> Status {
    let mut status = Status::default();
    status.master = parts.link.status();
    status.feed = parts.progress.status();
    status.audit = parts.audited.status();
    status.pending_commits = pending_commits(parts);
    status.storage_error = parts.writer.failure();
    status.fleet = parts.link.fleet.as_ref().map(|fleet| fleet.status());

    let catalog = parts.tables.catalog();
    status.rules.errors.clone_from(&catalog.slips().messages);
    status.rules.includes_nothing = catalog.slips().includes_nothing;

    let copies = parts.writer.copies();
    let rows: BTreeMap<_, _> = copies.iter().map(|(copy, rows)| (&copy.name, *rows)).collect();
    for (name, record) in parts.tables.all() {
        let mut table = TableStatus::default();
        table.state = record.public_state();
        table.rows = rows.get(&name).copied().or(record.work.rows_loaded()).unwrap_or(0);
        let is_withdrawn =
            parts.progress.is_mirroring() && record.is_on_feed() && !record.is_followed();
        let withdrawn =
            || is_withdrawn.then(|| "it waits for a snapshot from the relay".to_owned());
        table.reason = reason(&record).or_else(withdrawn);
        table.current_as_of = parts.tables.as_of(&name);
        let is_in_doubt = record.suspicion().is_some() || record.has_left_the_log();
        table.followed = record.is_followed() && !is_in_doubt && parts.progress.is_live();
        table.drift = record.drift;
        table.unrepaired = record.unrepaired.rows();
        table.unrepaired_samples = record.unrepaired.samples().to_vec();
        table.name = name;
        status.tables.push(table);
    }
    status
}

/// What is most worth knowing about a table that is not simply there and current.
pub(crate) fn reason(record: &Record) -> Option<String> {
    if record.is_kept_on_master {
        return Some("it is kept on the master".to_owned());
    }
    if let State::Skipped(reason) = &record.state {
        return Some(reason.clone());
    }
    match record.shelved {
        Some(Shelved::LeftOut) => return Some(LEFT_OUT.to_owned()),
        Some(Shelved::PartlyHidden) => return Some(PARTLY_HIDDEN.to_owned()),
        None => {}
    }
    if let Some(failure) = &record.failure {
        return Some(failure.error.message().to_owned());
    }
    if let Some(rows) = record.work.rows_loaded().filter(|_| record.has_copy()) {
        let cause = record.suspicion().map(|cause| format!(": {cause}")).unwrap_or_default();
        return Some(format!("a new copy is being made ({rows} rows so far){cause}"));
    }
    if let Some(failure) = &record.resync_failure {
        return Some(format!("its last resync failed: {failure}"));
    }
    if let Some(reason) = record.relayed.as_ref().and_then(|relayed| relayed.reason.as_ref()) {
        return Some(format!("on the relay: {reason}"));
    }
    if let Enrollment::LeftOut(reason) = &record.enrollment {
        return Some(format!("not followed, so kept current by resyncs: {reason}"));
    }
    if let Some(cause) = record.suspicion() {
        return Some(format!("it is being resynced: {cause}"));
    }
    let awaits_resync = record.is_followed() && record.is_distrusted();
    awaits_resync
        .then(|| "the log may have left out changes, which a resync is to bring".to_owned())
}

fn pending_commits(parts: &Parts) -> PendingCommitsStatus {
    let ledger = parts.order.lock();
    let unresolved = || ledger.pending.all().filter(|pending| pending.stage != Stage::Writing);

    let mut status = PendingCommitsStatus::default();
    status.count = ledger.pending.all().count() as u64;
    status.unresolved = unresolved().count() as u64;
    if let Some(oldest) = unresolved().next() {
        status.oldest_seconds = oldest.since.elapsed().as_millis() as f64 / 1e3;
        let inherited = "it was under way when nearcopy last stopped";
        status.error = Some(oldest.obstacle.as_deref().unwrap_or(inherited).to_owned());
    }
    status
}
