//! Writing through: to the master first, then to the replica.

mod cascade;
mod commit;
mod noted;
mod repair;
mod transaction;

pub(crate) use cascade::{cascades, dependents};
pub(crate) use noted::note_name;
pub(crate) use transaction::WriteThrough;
