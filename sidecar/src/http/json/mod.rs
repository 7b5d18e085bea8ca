//! The JSON of requests and replies.

pub(super) mod describe;
pub(super) mod events;
pub(super) mod rows;
mod text;

pub(super) use text::key_parts;
pub(crate) use text::{Members, from_json, to_json};
