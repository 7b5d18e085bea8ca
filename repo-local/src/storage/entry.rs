//! A tree's entry, in the form that a sorted run keeps.

use fjall::Slice;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    #[serde(serialize_with = "write_bytes", deserialize_with = "read_bytes")]
    pub(super) key: Slice,
    #[serde(serialize_with = "write_bytes", deserialize_with = "read_bytes")]
    pub(super) value: Slice,
}

impl Entry {
    pub(super) fn new(key: &[u8], value: &[u8]) -> Self {
        Self { key: key.into(), value: value.into() }
    }
}

/// In one copy, where serde would go through a vector byte by byte.
fn write_bytes<S: Serializer>(bytes: &Slice, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

fn read_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Slice, D::Error> {
    <&[u8]>::deserialize(deserializer).map(Slice::from)
}
