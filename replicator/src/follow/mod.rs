//! Following the master's change feed.
//!
//! Events go through these files in order: `session` reads them, `assembler` groups them into
//! whole transactions, and `step` completes those with what `unlogged` reads from the master, and
//! hands them to the writer. `cascades` brings what the log leaves out after that.

mod assembler;
mod cascades;
mod heartbeat;
mod impasse;
mod session;
mod step;
mod unlogged;

pub(crate) use cascades::follow_cascades;
pub(crate) use session::follow;
