//! What a handler has, besides its request.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::{Repository, Result};
use nearcopy_wire::Front;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::openapi;
use crate::service::{Service, Tokens};

/// What all requests share.
pub(crate) struct Context {
    pub(super) service: Service,
    /// The PostgreSQL front, if there is one.
    pub(super) front: Option<Arc<Front>>,
    pub(super) tokens: Tokens,
    pub(super) config: Config,
    pub(super) metrics: Arc<Metrics>,
    /// The OpenAPI document.
    pub(super) openapi: String,
    /// Cancelled when streams that have no end of their own should end.
    pub(super) closing: CancellationToken,
}

impl Context {
    pub(crate) fn new(
        repository: Arc<dyn Repository>,
        front: Option<Arc<Front>>,
        config: &Config,
        tokens: Tokens,
        metrics: Arc<Metrics>,
    ) -> Result<Self> {
        Ok(Self {
            service: Service::new(repository)?,
            front,
            tokens,
            config: config.clone(),
            metrics,
            openapi: openapi::document()?,
            closing: CancellationToken::new(),
        })
    }
}
