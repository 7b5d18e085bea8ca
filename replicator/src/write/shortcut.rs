//! An update in one round trip, for a row whose version the copy has.

use std::sync::Arc;

use nearcopy_core::backend::{Action, Mutation, uncancellable};
use nearcopy_core::{Commit, Result, Row, Write, Written};

use super::commit::Committing;
use super::touched::Touched;
use crate::parts::Parts;

/// Runs `write`, if it is of a kind that can be and finds its version. With `None`, nothing was written.
pub(super) async fn try_shortcut(
    parts: &Arc<Parts>,
    write: &Write,
) -> Result<Option<(Written, Commit)>> {
    let link = &parts.link;
    // A transaction will tell why a write is invalid.
    let Some(update) = write.resolve(&link.catalog()).ok().filter(|_| link.is_up()) else {
        return Ok(None);
    };
    let Some(old) = expected_row(parts, &update).await else { return Ok(None) };
    let Some(shortcut) = link.guard(link.source.shortcut(&update)).await? else { return Ok(None) };

    let parts = parts.clone();
    uncancellable(async move {
        let _running = parts.tasks.commit_token();
        let touching = |new: &Row| {
            let mut touched = Touched::default();
            touched.add(Written::new(Some(old.clone()), Some(new.clone())));
            touched
        };

        let committing = Committing::begin(&parts, &touching(&old), Some(shortcut.token)).await?;
        match committing.send(shortcut.run).await {
            Ok(Some(new)) => {
                let commit = committing.bring_in(touching(&new)).await;
                Ok(Some((Written::new(Some(old), Some(new)), commit)))
            }
            Ok(None) => {
                committing.abandon().await;
                Ok(None)
            }
            Err(error) => Err(committing.fail(error).await),
        }
    })
    .await
}

/// The copy's row, if it has the version that `update` expects and the update cannot cascade.
async fn expected_row(parts: &Parts, update: &Mutation) -> Option<Row> {
    let Action::Update(key) = &update.action else { return None };
    let table = &update.table;
    let (version, _) = table.version?;

    let sets = |name: &String| {
        let is_set = |at: usize| at == version || update.value(at).is_some();
        table.position(name).is_ok_and(|at| !table.key.contains(&at) && is_set(at))
    };
    let catalog = parts.link.catalog();
    let references = catalog.dependents(&table.name).map(|(_, reference)| reference);
    if references.flat_map(|reference| &reference.columns).any(|(_, there)| sets(there)) {
        return None;
    }

    let row = parts.replica.get(&table.name, key).await.ok()??;
    let is_expected = row.table().shape() == table.shape()
        && update.value(version) == Some(&row.values()[version]);
    is_expected.then_some(row)
}
