//! Layers that let a test step in at chosen points of the replicator's calls to its two sides.

mod gate;
mod master;
mod store;

use std::sync::Arc;

use futures::future::BoxFuture;
use nearcopy::backend::Batch;
use nearcopy::{Result, Row};
use parking_lot::Mutex;

pub(crate) use gate::Gate;

/// Where a call has got to.
#[derive(Clone, Copy)]
pub(crate) enum Point<'a> {
    /// The master has committed a transaction, and has not said so yet.
    Committed,
    /// It is about to be asked how a transaction ended.
    Inquiring,
    /// It has read these rows, by key or in a snapshot.
    Read(&'a [Row]),
    /// It has read this page of a table.
    Scanned(&'a [Row]),

    /// The store is about to apply this batch.
    Applying(&'a Batch),
    /// It is about to put a new copy of a table in place.
    Flipping,
    /// It has done either, and readers see that.
    Changed,
    /// It is about to show its rows to a resync.
    Comparing,
    /// It is about to build or drop indexes.
    Altering,
    /// It has done that.
    Altered,
    /// It is about to remove a copy.
    Removing,
    /// It has removed one.
    Removed,
}

/// What a call waits for before it goes on. An error becomes the call's own.
pub(crate) type Reaction = BoxFuture<'static, Result<()>>;

type Hook = dyn Fn(Point<'_>) -> Option<Reaction> + Send + Sync;

/// The hooks of one stack. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Tap {
    hooks: Arc<Mutex<Vec<Arc<Hook>>>>,
}

impl Tap {
    /// Shows `hook` every point from now on.
    pub(crate) fn on(&self, hook: impl Fn(Point<'_>) -> Option<Reaction> + Send + Sync + 'static) {
        self.hooks.lock().push(Arc::new(hook));
    }

    async fn pass(&self, point: Point<'_>) -> Result<()> {
        let hooks = self.hooks.lock().clone();
        for hook in hooks {
            if let Some(reaction) = hook(point) {
                reaction.await?;
            }
        }
        Ok(())
    }
}
