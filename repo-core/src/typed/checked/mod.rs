//! Filters, orders and keys that the compiler checks.

pub(super) mod argument;
pub(super) mod attribute;
pub(super) mod condition;
pub(super) mod entry;
