//! Ordered bytes on disk: trees, snapshots of them, and atomic changes of any size.

mod backup;
mod bulk;
mod directory;
mod engine;
mod overlay;
mod records;
mod runs;
mod tree;
mod view;

pub(crate) use bulk::Bulk;
pub(crate) use engine::{Engine, State, Writer};
pub(crate) use overlay::Overlay;
pub(crate) use records::Records;
pub(crate) use tree::{Draft, Tree};
pub(crate) use view::{Entries, View};
