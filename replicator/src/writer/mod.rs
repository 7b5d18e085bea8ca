//! The one place that changes the copy. It never sees the master.
//!
//! A change holds the locks of its tables from consulting the order until the store has committed.
//! It runs to its end even if its caller goes away. Notes alone take no lock, so a transaction that
//! holds locks on the master never waits here for long work.

mod adapt;
mod bookmark;
mod changes;
mod commits;
mod copies;
mod debts;
mod feed;
mod journal;
mod load;
mod locks;
mod mirror;
mod notes;
mod observation;
mod relaying;
mod replica;
mod unshared;

pub(crate) use adapt::is_adaptable;
pub(crate) use copies::{Flip, NewCopy};
pub(crate) use debts::Cascades;
pub(crate) use feed::{Chunk, OpenStep, StepEnd};
pub(crate) use journal::Journal;
pub(crate) use load::Source;
pub(crate) use mirror::{Snapshot, Staged};
pub(crate) use notes::Declaration;
pub(crate) use observation::{Observation, Purpose, Standing};
pub(crate) use replica::Writer;
