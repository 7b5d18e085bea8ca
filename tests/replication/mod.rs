//! The replicated stack in this process: repair, resync, cascades and schema changes.

mod capabilities;
mod cascades;
mod repair;
mod resync;
mod schema;
mod views;

pub(crate) use cascades::FAMILY;
pub(crate) use schema::{ONE_ROW, reshape};
