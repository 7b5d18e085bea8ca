//! Tools for streams of results, in bounded memory.
//!
//! The set operations take two streams that are sorted by `compare` and have no duplicates. For
//! filtering, mapping and limiting, use [`futures::TryStreamExt`].

mod merge;
pub(crate) mod runs;
mod sort;
mod throttle;

pub use merge::{Side, difference, intersection, merge_join, symmetric_difference, union};
pub use sort::{SortOptions, Sorter, sort};
pub use throttle::{Throttle, throttle};
