//! Which of two sightings of a row is the later. Nothing here waits, or does I/O.
//!
//! **The ticket rule** orders observations of the master without a lock held across them:
//!
//! - Take a ticket before observing rows on the master.
//! - Apply the observation only if nothing was applied to those rows since the ticket.
//! - Otherwise you are done with each row that was applied under a ticket from after the moment you
//!   care about. Read the others again.
//! - A transaction is a *pending commit* from before it commits until the copy has it. Whoever
//!   applies one of its rows must apply them all.
//!
//! The feed has an order of its own. `lead` keeps it from taking back a row that was read past it,
//! and `doubts` finds the rows that it cannot get right by itself when it passes over such rows.

mod doubts;
mod lead;
mod ledger;
mod pending;
mod rows;
mod stamps;

pub(crate) use doubts::Doubts;
pub(crate) use ledger::{Order, Ticket};
pub(crate) use pending::{CommitId, Pending, PendingCommit, Stage};
pub(crate) use rows::{RowId, RowSet, weight_of};
