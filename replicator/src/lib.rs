//! The composite repository of nearcopy: a master, and a replica that is kept right.
//!
//! It is made of parts that own their state. Each knows only those above it:
//!
//! | module | owns |
//! |---|---|
//! | `order` | the ticket rule, pending commits, and how far the copy is ahead of the feed |
//! | `progress` | whether the feed is connected, and how far it is applied |
//! | `tables` | each table's state and age |
//! | `writer` | every change to the copy |
//! | `link` | every call to the master, and whether that is up |
//! | `refresher` | reading rows from the master and applying them under the ticket rule |
//! | `write`, `fresh`, `fill`, `resync`, `follow`, `audit` | one flow each; none knows another |
//! | `membership` | a fleet's calls; it runs those flows only while this copy is the relay's |
//! | `replicated` | nothing: it hands each call to a flow |
//!
//! `docs/architecture.md` follows one write through them.

mod audit;
mod backoff;
mod capabilities;
mod directory;
mod fill;
mod follow;
mod fresh;
mod lifecycle;
mod link;
mod membership;
mod options;
mod order;
mod parts;
mod progress;
mod reads;
mod references;
mod refresher;
mod replicated;
mod resync;
mod status;
mod tables;
mod tasks;
mod write;
mod writer;

#[doc(hidden)]
pub use options::Limits;
pub use options::ReplicatorOptions;
pub use replicated::Replicated;
