//! The copy as a fleet's layer sees it: a mirror of the log, or the relay's for a term.
//!
//! A member runs none of the flows that read the master in bulk. A term starts them, and ends them.

mod ages;
mod mirror;
mod office;
mod steps;

pub(crate) use mirror::{Member, keep_house};
