//! The background work of one stack, and its end.

use std::time::Duration;

use nearcopy_core::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub(crate) struct Tasks {
    stop: CancellationToken,
    background: TaskTracker,
    /// That of the work which this is a share of.
    parent: Option<TaskTracker>,
    /// The commits under way, which a clean stop lets finish.
    commits: TaskTracker,
    /// Where background work runs, whichever runtime asks for it.
    runtime: Handle,
}

impl Tasks {
    pub(crate) fn on_this_runtime() -> Self {
        Self {
            stop: CancellationToken::new(),
            background: TaskTracker::new(),
            parent: None,
            commits: TaskTracker::new(),
            runtime: Handle::current(),
        }
    }

    /// A share of the work that can be stopped by itself, and stops with the rest.
    pub(crate) fn child(&self) -> Self {
        Self {
            stop: self.stop.child_token(),
            background: TaskTracker::new(),
            parent: Some(self.background.clone()),
            commits: self.commits.clone(),
            runtime: self.runtime.clone(),
        }
    }

    /// Runs `task` until it ends or the stack stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // Each wrapper copies it on the stack, which a debug build's 2 MiB cannot take for a large one.
        let task = Box::pin(task);
        let task = self.background.track_future(self.stop.clone().run_until_cancelled_owned(task));
        let counted = self.parent.as_ref().map(TaskTracker::token);
        nearcopy_core::backend::spawn(&self.runtime, async move {
            task.await;
            drop(counted);
        });
    }

    /// Counts as a commit under way for as long as it lives.
    pub(crate) fn commit_token(&self) -> TaskTrackerToken {
        self.commits.token()
    }

    pub(crate) fn require_running(&self) -> Result<()> {
        if self.stop.is_cancelled() { Err(stopping()) } else { Ok(()) }
    }

    /// Waits for something that background work brings about, and fails if that stops first.
    pub(crate) async fn while_running<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        self.stop.run_until_cancelled(wait).await.ok_or_else(stopping)
    }

    /// Whether all commits under way ended within `limit`.
    pub(crate) async fn drain_commits(&self, limit: Duration) -> bool {
        self.commits.close();
        tokio::time::timeout(limit, self.commits.wait()).await.is_ok()
    }

    pub(crate) fn cancel(&self) {
        self.stop.cancel();
    }

    /// Ends all background work, and waits until it has.
    pub(crate) async fn stop(&self) {
        self.cancel();
        self.background.close();
        self.background.wait().await;
    }
}

fn stopping() -> Error {
    ErrorKind::MasterUnavailable.because("nearcopy is stopping")
}
