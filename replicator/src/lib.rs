//! The composite repository of nearcopy: a master, and a replica that is kept right.
//!
//! Rows reach the replica by write-through, repair, resync, fills and the change feed, which all
//! race. They meet in `gate`, the one place that writes to the replica, under the rule that
//! `ledger` states. `docs/architecture.md` follows one write through it all.

mod changes;
mod fill;
mod follow;
mod fresh;
mod gate;
mod ledger;
mod link;
mod options;
mod replicated;
mod replicator;
mod resync;
mod settle;
mod status;
mod tables;
mod write;

#[doc(hidden)]
pub use options::Limits;
pub use options::ReplicatorOptions;
pub use replicated::Replicated;
