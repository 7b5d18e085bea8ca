//! The JSON of requests and replies.

pub(super) mod describe;
pub(super) mod events;
pub(super) mod rows;
mod text;

pub(crate) use text::{Members, from_json, to_json};
pub(super) use text::{count_values, items, key_parts};
