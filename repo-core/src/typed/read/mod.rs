//! Queries of one type, and the views that are made of them.

pub(super) mod cursor;
pub(super) mod join;
pub(super) mod list;
pub(super) mod lookup;
pub(super) mod map;
pub(super) mod member_map;
pub(super) mod select;
