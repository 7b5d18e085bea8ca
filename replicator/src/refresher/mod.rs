//! Refreshing: reading rows from the master, and applying them under the ticket rule.
//!
//! It holds no local lock while it waits for the master, so it cannot deadlock with the master's.

mod attach;
mod delegate;
mod observe;
mod refresh;
mod request;
mod trace;

pub(crate) use refresh::Refresher;
pub(crate) use request::{OnLag, Refresh};
