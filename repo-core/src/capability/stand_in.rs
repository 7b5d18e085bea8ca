//! What a layer that answers in a master's place asks of that master.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::{Catalog, Result, Selection};

/// Where a master's URL leads, and as whom. It holds no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Login {
    /// The role.
    pub user: String,
    /// The database.
    pub database: String,
    /// The schema whose tables go by their bare names.
    pub schema: String,
    /// The hosts and their ports.
    pub hosts: String,
}

/// What a layer that answers in a master's place asks of that master.
#[async_trait]
pub trait StandInCapability: Send + Sync {
    /// It takes no connection to tell.
    fn login(&self) -> Login;

    /// Uses `selection` in place of its own, from the next refresh of its catalog on.
    async fn select(&self, selection: Selection);

    /// Makes its catalog from `carried` and not from the master, until the next refresh.
    async fn adopt(&self, carried: &Catalog) -> Result<Arc<Catalog>>;

    /// How long it has made no call but probes.
    fn idle_for(&self) -> Duration;

    /// Closes the connections that are not in use.
    fn close_idle(&self);

    /// Removes what an earlier run made on the master, and this one would never read.
    async fn retire(&self);
}
