//! The way to the master: whether it answers, and calls that end as soon as it does not.

mod census;
mod keyed;
mod master;
mod pages;
mod probe;
mod scan;

pub(crate) use census::Census;
pub(crate) use keyed::Found;
pub(crate) use master::{Health, Link};
pub(crate) use pages::Pages;
pub(crate) use probe::watch_master;
pub(crate) use scan::Scan;
