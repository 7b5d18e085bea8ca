//! Starting the flows, and stopping them cleanly.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{DeclareCapability, ShutdownCapability};
use nearcopy_core::{RepositoryExt, Result};

use crate::membership::Member;
use crate::parts::Parts;
use crate::resync::Resyncs;
use crate::tables::{Check, Record, Shelved};
use crate::tasks::Tasks;
use crate::writer::Declaration;
use crate::{audit, fill, follow, link, membership, resync, write};

/// How long a stop waits for the writes that are under way.
const DRAIN: Duration = Duration::from_secs(10);

pub(crate) async fn start(parts: &Arc<Parts>, resyncs: &Arc<Resyncs>) -> Result<()> {
    parts.writer.restore().await?;
    parts.link.source.recall(parts.replica.catalog());
    shelve_hidden_copies(parts).await?;
    if let Some(master) = parts.link.master.capability::<dyn DeclareCapability>() {
        for Declaration { table, version, indexes } in parts.writer.declarations()? {
            master.declare(&table, version, indexes).await?;
        }
    }

    let Parts { tasks, options, .. } = &**parts;
    tasks.spawn(link::watch_master(parts.link.clone(), options.probe_every, options.probe_timeout));
    tasks.spawn(write::recover_commits(parts.clone()));
    if parts.link.feed.is_some() {
        tasks.spawn(follow::follow_cascades(parts.clone()));
    }

    match parts.link.fleet.clone() {
        None => start_copying(parts, resyncs, tasks),
        Some(fleet) => {
            let (all, jobs) = (parts.clone(), resyncs.clone());
            let start_term = move |term: &Arc<Tasks>| start_copying(&all, &jobs, term);
            let copy = Arc::new(Member::new(parts.clone(), Box::new(start_term)));
            tasks.spawn(async move { fleet.run(copy).await });
            tasks.spawn(membership::keep_house(parts.clone()));
            tasks.spawn(resync::run_member_schedule(parts.clone(), resyncs.clone()));
        }
    }
    Ok(())
}

/// They are kept, since only the master can tell whether a rule hides them on purpose or by a slip.
async fn shelve_hidden_copies(parts: &Parts) -> Result<()> {
    let source = &parts.link.source;
    for (copy, _) in parts.writer.copies() {
        if !source.selects(&copy.name) {
            parts.writer.shelve_copy(&copy.name, Shelved::LeftOut).await?;
        } else if source.hides_part_of(&copy) {
            parts.writer.shelve_copy(&copy.name, Shelved::PartlyHidden).await?;
        }
    }
    Ok(())
}

/// Starts the flows that keep the copy from the master itself.
fn start_copying(parts: &Arc<Parts>, resyncs: &Arc<Resyncs>, tasks: &Arc<Tasks>) {
    tasks.spawn(fill::watch_catalog(parts.clone(), tasks.clone()));
    tasks.spawn(resync::run_schedule(parts.clone(), resyncs.clone()));
    if let Some(feed) = parts.link.feed.clone() {
        tasks.spawn(follow::follow(parts.clone(), feed));
        if parts.options.audit {
            tasks.spawn(audit::run_audit(parts.clone()));
        }
    }
}

pub(crate) async fn shut_down(parts: &Parts) -> Result<()> {
    let is_drained = parts.tasks.drain_commits(DRAIN).await;
    if let Some(fleet) = &parts.link.fleet {
        // A stack that has been dropped has nothing left to hand over.
        drop(parts.tasks.while_running(fleet.resign()).await);
    }
    parts.tasks.stop().await;
    parts.link.source.disconnect();
    parts.writer.changes.close();

    if let Some(feed) = &parts.link.feed {
        parts.writer.close_feed().await;
        parts
            .writer
            .checkpoint()
            .await?
            .into_iter()
            .for_each(|position| feed.acknowledge(position));
    }

    let needs_resync = |record: &Record| {
        let is_wrong = record.unrepaired.rows() > 0;
        record.has_copy()
            && (record.check != Check::NotNeeded || record.has_age_holds() || is_wrong)
    };
    if is_drained && !parts.tables.any(needs_resync) {
        parts.writer.mark_clean().await?;
    }

    for layer in [&parts.link.master, &parts.replica] {
        if let Some(below) = layer.capability::<dyn ShutdownCapability>() {
            below.shutdown().await?;
        }
    }
    Ok(())
}

/// Stops the background work without waiting, as a crash would.
pub(crate) fn abort(parts: &Parts) {
    parts.tasks.cancel();
    parts.writer.changes.close();
}
