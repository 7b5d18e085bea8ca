//! What requests mean, apart from how they arrive. Answers are JSON text.

mod access;
mod admin;
mod changes;
mod expansion;
mod overview;
mod read;
mod write;

use std::sync::Arc;

use nearcopy_core::capability::{FreshnessCapability, HealthCapability};
use nearcopy_core::{ErrorKind, Repository, RepositoryExt, Result};

pub(crate) use crate::http::fields::{Fields, Members, QuerySpec, Style, from_json};
pub(crate) use access::{Access, Rights};
pub(crate) use changes::Notice;
pub(crate) use write::{Order, Verb};

/// The answer to a read, and the age in seconds of the oldest table that it came from.
pub(crate) struct Aged<T>(pub(crate) T, pub(crate) f64);

pub(crate) struct Service {
    pub(crate) repository: Arc<dyn Repository>,
    pub(crate) health: Arc<dyn HealthCapability>,
    freshness: Arc<dyn FreshnessCapability>,
    max_operations: usize,
}

impl Service {
    pub(crate) fn new(repository: Arc<dyn Repository>, max_operations: usize) -> Result<Self> {
        Ok(Self {
            health: repository.require()?,
            freshness: repository.require()?,
            repository,
            max_operations,
        })
    }

    fn check_count(&self, count: usize, what: &str) -> Result<()> {
        match count > self.max_operations {
            true => Err(ErrorKind::TooLarge
                .because(format!("a request may have at most {} {what}", self.max_operations))),
            false => Ok(()),
        }
    }
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| ErrorKind::Internal.because(error.to_string()))
}
