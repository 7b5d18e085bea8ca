//! Writing through: to the master first, then to the copy.
//!
//! A write goes through these files in order: `batch` or `transaction` runs it on the master,
//! `commit` commits it there, and `route` brings it to the copy. `repair` deals with a conflict,
//! and `recovery` with a commit that could not be brought in at once.

mod batch;
mod commit;
mod recovery;
mod repair;
mod route;
mod shortcut;
mod touched;
mod transaction;

pub(crate) use batch::write_all;
pub(crate) use recovery::recover_commits;
pub(crate) use transaction::WriteThrough;
