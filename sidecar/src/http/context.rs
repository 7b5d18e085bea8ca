//! What a handler has, besides its request.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_wire::Front;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use crate::service::{Access, Service};

/// What all requests share.
pub(super) struct Context {
    pub(super) service: Service,
    /// The PostgreSQL front, if there is one.
    pub(super) front: Option<Arc<Front>>,
    pub(super) access: Access,
    pub(super) config: Config,
    pub(super) metrics: Arc<Metrics>,
    /// The OpenAPI document.
    pub(super) openapi: String,
    /// Cancelled when streams that have no end of their own should end.
    pub(super) closing: CancellationToken,
}
