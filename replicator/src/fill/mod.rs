//! Keeping the set of copies in line with the master's catalog.

mod enroll;
mod list;
mod load;
mod review;
mod work;

pub(crate) use list::list_tables;
pub(crate) use review::{bring_in_line, watch_catalog};
