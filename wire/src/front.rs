//! The front as a whole.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use nearcopy_core::backend::Duplex;
use nearcopy_core::{Repository, Result};
use tokio_util::task::AbortOnDropHandle;

use crate::session::{self, Origin};
use crate::shared::{FrontOptions, Shared};
use crate::statements::StatementsReport;

/// Serves PostgreSQL's clients from a stack that follows a PostgreSQL master.
pub struct Front {
    shared: Arc<Shared>,
    _upkeep: AbortOnDropHandle<()>,
}

impl Front {
    /// Starts its background work, which ends when it is dropped.
    pub fn start(repository: Arc<dyn Repository>, options: FrontOptions) -> Result<Self> {
        let shared = Arc::new(Shared::new(repository, options)?);
        Ok(Self { _upkeep: AbortOnDropHandle::new(tokio::spawn(keep_up(shared.clone()))), shared })
    }

    /// Talks to one client, until either side ends the session.
    pub async fn serve(&self, client: Box<dyn Duplex>, origin: Origin) {
        session::serve(&self.shared, client, origin).await;
    }

    /// Has each session end once it has answered what it was asked.
    pub fn stop(&self) {
        self.shared.is_stopping.store(true, SeqCst);
        self.shared.sessions.wake_all();
    }

    /// The statements so far, by shape.
    pub fn statements(&self) -> StatementsReport {
        self.shared.statements.report()
    }
}

async fn keep_up(shared: Arc<Shared>) {
    let Shared { feed, rulebook, outage, follower, gateway, sessions, shapes, logins, .. } =
        &*shared;
    tokio::join!(
        feed.work(|| follower.catch_up()),
        outage.watch(&**follower, &**gateway, sessions),
        rulebook.keep(&**follower, |rules| {
            shapes.forget_plans();
            logins.retain(|user| rules.definitions.logins.contains(user));
        }),
    );
}
