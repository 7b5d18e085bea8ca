//! What requests mean for a repository, apart from how they arrive and how answers are written.

mod access;
mod admin;
mod answer;
mod changes;
mod computed;
mod discretion;
mod freshness;
mod meter;
mod overview;
mod prepared;
mod read;
mod templates;
mod tokens;
mod write;

use std::sync::Arc;

use nearcopy_core::{Repository, Result};

pub(crate) use self::access::Rights;
pub(crate) use self::answer::{Answer, Page, Tagged};
pub(crate) use self::freshness::{Aged, Freshness};
pub(crate) use self::meter::Meter;
pub(crate) use self::overview::{Description, Report};
pub(crate) use self::prepared::{Prepared, ReadRequest};
pub(crate) use self::read::Encoded;
pub(crate) use self::templates::{QueryRequest, QueryText};
pub(crate) use self::tokens::{Grants, Tokens, default_schema, tables_unknown_to_tokens};
pub(crate) use self::write::{Admitted, Precondition, Target, Verb, WriteRequest};

/// Each part checks the caller's rights itself.
pub(crate) struct Service {
    pub(crate) reads: read::Reads,
    pub(crate) writes: write::Writes,
    pub(crate) changes: changes::Changes,
    pub(crate) overview: overview::Overview,
    pub(crate) admin: admin::Admin,
}

impl Service {
    pub(crate) fn new(repository: Arc<dyn Repository>) -> Result<Self> {
        Ok(Self {
            overview: overview::Overview::new(repository.clone())?,
            reads: read::Reads::new(repository.clone())?,
            writes: write::Writes::new(repository.clone()),
            changes: changes::Changes::new(repository.clone()),
            admin: admin::Admin::new(repository),
        })
    }
}
