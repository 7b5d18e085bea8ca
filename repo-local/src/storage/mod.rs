//! Ordered bytes on disk: trees, snapshots of them, and atomic changes of any size.

mod backup;
mod bulk;
mod directory;
mod engine;
mod entry;
mod locks;
mod overlay;
mod ownership;
mod pieces;
mod records;
mod tree;
mod unsorted;
mod view;

pub(crate) use bulk::{Bulk, GoOn};
pub(crate) use directory::Directory;
pub(crate) use engine::{Checkpoint, Commit, Engine, State, Tables, Writer};
pub(crate) use locks::{TableLock, TableLocks};
pub(crate) use overlay::{Changes, ENTRY_OVERHEAD, Overlay, Sealed};
pub(crate) use pieces::{Allowance, Pieces};
pub(crate) use records::Records;
pub(crate) use tree::{Draft, Reads, Tree};
pub(crate) use view::{Entries, View};
