//! The local store of nearcopy: indexed tables on fjall.
//!
//! It holds copies of a master's tables, which change only through the replica capability, and
//! tables of the application's own, which change through transactions. `docs/storage.md` gives the
//! byte format.

mod codec;
mod options;
mod owned;
mod query;
mod receipts;
mod replica;
mod repository;
mod storage;
mod table;
#[cfg(test)]
mod tests;

pub use options::LocalOptions;
pub use repository::Local;
