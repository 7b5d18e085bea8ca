//! What the repository asks of each kind of server.

use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use nearcopy_core::backend::{
    ChangeFeedCapability, Discovered, GatewayCapability, Login, Outcome, Probe,
};
use nearcopy_core::capability::Finding;
use nearcopy_core::{Catalog, Result, Selection, Table, TransactionOptions};

use crate::connection::{Connect, Lease, Pools};
use crate::dialect::{Dialect, Hashing};
use crate::options::Follow;

/// The latest catalog. The repository replaces it, and a feed decodes rows by it.
pub(crate) type CurrentCatalog = Arc<ArcSwap<Catalog>>;

/// One kind of server. It owns no connection: each call is lent one, or the pools.
#[async_trait]
pub(crate) trait Server: Send + Sync {
    fn dialect(&self) -> &dyn Dialect;

    fn endpoint(&self) -> Arc<dyn Connect>;

    fn login(&self) -> Login;

    /// What an operator should know of the URL.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// What `check` should tell of the server, whether it is followed or not.
    async fn findings(&self, _lease: &mut Lease, _follow: Option<&Follow>) -> Result<Vec<Finding>> {
        Ok(Vec::new())
    }

    /// A short text that changes whenever the catalog may have, if there is a cheap one.
    async fn fingerprint(&self, _pools: &Pools) -> Result<Option<String>> {
        Ok(None)
    }

    /// All tables, and at least those views that `selection` mentions.
    async fn discover(&self, lease: &mut Lease, selection: &Selection) -> Result<Vec<Discovered>>;

    async fn probe(&self, pools: &Pools) -> Result<Probe>;

    /// Starts a transaction. Returns its token, if it has one apart from its session's.
    async fn begin(&self, lease: &mut Lease, options: TransactionOptions)
    -> Result<Option<String>>;

    /// A token for the open transaction, if the server can tell how that ended even long after.
    async fn lasting_token(&self, _lease: &mut Lease) -> Result<Option<String>> {
        Ok(None)
    }

    async fn outcome(&self, lease: &mut Lease, token: &str) -> Result<Outcome>;

    async fn next_value(&self, lease: &mut Lease, sequence: &str) -> Result<i64>;

    /// A hash of the table's rows that both sides can compute, if there is one.
    async fn hashing(
        &self,
        _lease: &mut Lease,
        _table: &Table,
    ) -> Result<Option<Box<dyn Hashing>>> {
        Ok(None)
    }

    /// What a front for this server's own clients needs, if there is such a front.
    fn gateway(&self, _pools: Arc<Pools>) -> Option<Arc<dyn GatewayCapability>> {
        None
    }

    /// The follower of this server's log, if it keeps one.
    fn follower(
        &self,
        _follow: &Follow,
        _pools: Arc<Pools>,
        _catalog: CurrentCatalog,
    ) -> Option<Arc<dyn Follower>> {
        None
    }
}

/// A change feed, with what an operator needs to set it up and take it down.
#[async_trait]
pub(crate) trait Follower: ChangeFeedCapability {
    async fn check(&self, catalog: &Catalog) -> Result<Vec<Finding>>;

    async fn detach(&self) -> Result<Vec<String>>;
}
