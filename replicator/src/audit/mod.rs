//! Comparing followed tables with the master all the time, for what the feed misses unawares.
//!
//! It reads by ordinary queries, and takes no value from the log. Each `round` compares keys that
//! changed lately and the next pages of each table's `sweep`, within a `budget`. Both sides change
//! meanwhile, so that only gives suspects, and `verdict` decides which are wrong.

mod budget;
mod round;
mod sweep;
mod verdict;

pub(crate) use round::run_audit;
