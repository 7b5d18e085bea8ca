//! The part of a table's state that is stored with its copy.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nearcopy_core::Result;
use nearcopy_core::backend::ReplicaCapability;
use serde::{Deserialize, Serialize};

const PREFIX: &str = "table/";

/// The name of a note in the store, and its new text or `None` to remove it.
pub(crate) type Note = (String, Option<String>);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Memo {
    /// The database that the copy is of.
    pub(crate) identity: String,
    /// Whether the copy is continuous with the change feed.
    #[serde(rename = "synced")]
    pub(crate) followed: bool,
    /// The epoch of the enrollment that it was loaded under, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) epoch: Option<u64>,
    /// When the copy was last found, without the feed's word, to equal the master's table.
    pub(crate) as_of: Option<SystemTime>,
}

impl Memo {
    /// By table. One that cannot be read is left out.
    pub(crate) fn read_all(store: &dyn ReplicaCapability) -> Result<BTreeMap<String, Self>> {
        let parse = |(name, text): (String, String)| {
            Some((name.strip_prefix(PREFIX)?.to_owned(), serde_json::from_str(&text).ok()?))
        };
        Ok(store.notes(PREFIX)?.into_iter().filter_map(parse).collect())
    }

    pub(crate) fn note(&self, table: &str) -> Note {
        (format!("{PREFIX}{table}"), serde_json::to_string(self).ok())
    }

    pub(crate) fn removal(table: &str) -> Note {
        (format!("{PREFIX}{table}"), None)
    }
}
