//! Reads that must be fresher than the copy is known to be.

mod extent;
mod position;
mod snapshot;

pub(crate) use position::{catch_up, wait_for_position};
pub(crate) use snapshot::MasterSnapshot;
