//! The member that follows the master for all.
//!
//! `publisher` writes the copy's entries to the log, `snapshots` keeps one of each table, and `desk`
//! answers the other members. `books` is what the next directory is made from.

mod books;
mod desk;
mod orders;
mod publisher;
mod shared;
mod snapshots;
mod sweeper;
mod term;

pub(crate) use term::serve;
