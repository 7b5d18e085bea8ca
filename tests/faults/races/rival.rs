//! Another program, which writes at the worst moment: between a read of the master and its answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::FutureExt;
use nearcopy::Row;

use super::rig::Rig;
use crate::harness::Point;

/// It tires after some writes, so a stack that waits for quiet ends too, and can be told by that.
pub(super) struct Rival {
    reads: Arc<AtomicUsize>,
    stamina: usize,
}

impl Rival {
    /// Runs the next of `statements` after each read whose rows are `chosen`.
    pub(super) fn start(
        rig: &Rig,
        chosen: impl Fn(&[Row]) -> bool + Send + Sync + 'static,
        statements: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        let statements = Vec::from_iter(statements.into_iter().map(Into::into));
        let rival = Self { reads: Arc::default(), stamina: statements.len() };

        let reads = rival.reads.clone();
        let master = rig.master.clone();
        rig.tap.on(move |point| {
            if !matches!(point, Point::Read(rows) if chosen(rows)) {
                return None;
            }
            let statement = statements.get(reads.fetch_add(1, SeqCst))?.clone();
            let master = master.clone();
            let write = tokio::task::spawn_blocking(move || drop(master.sql(&statement)));
            Some(write.map(|ended| Ok(ended?)).boxed())
        });
        rival
    }

    pub(super) fn has_written(&self) -> bool {
        self.reads.load(SeqCst) > 0
    }

    pub(super) fn is_tired(&self) -> bool {
        self.reads.load(SeqCst) >= self.stamina
    }
}

/// Whether one of the rows has this `id`.
pub(super) fn has_id(id: i64) -> impl Fn(&[Row]) -> bool {
    move |rows| rows.iter().any(|row| row.get("id").unwrap().as_i64() == Some(id))
}
