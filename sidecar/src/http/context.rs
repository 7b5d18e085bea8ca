//! What a handler has, besides its request.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::backend::{Budget, Pace};
use nearcopy_core::{Repository, Result};
use nearcopy_wire::Front;
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use crate::service::{Meter, Service, Tokens};

/// What all requests share.
pub(crate) struct Context {
    pub(super) service: Service,
    /// The PostgreSQL front, if there is one.
    pub(super) front: Option<Arc<Front>>,
    pub(super) tokens: Tokens,
    pub(super) budget: Arc<Budget>,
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
        budget: Arc<Budget>,
        metrics: Arc<Metrics>,
        openapi: String,
    ) -> Result<Self> {
        Ok(Self {
            service: Service::new(repository)?,
            front,
            tokens,
            budget,
            config: config.clone(),
            metrics,
            openapi,
            closing: CancellationToken::new(),
        })
    }

    /// For one more request.
    pub(super) fn meter(&self) -> Meter {
        Meter::new(&self.budget, self.service.reads.sort_memory())
    }

    /// For one direction of a connection.
    pub(super) fn pace(&self) -> Pace {
        Pace::new(self.budget.clone(), self.config.client_timeout)
    }
}
