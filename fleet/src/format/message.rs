//! One message of the log.

use nearcopy_core::Result;
use nearcopy_core::backend::LogPlace;
use serde::{Deserialize, Serialize};

use super::{damaged, envelope, open_envelope};

/// What ties a message to those before it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    /// The term of its writer.
    pub(crate) term: u64,
    /// The message before it. With the term 0 it follows none, and begins another history.
    pub(crate) follows: LogPlace,
    /// The sequence of its group's first message.
    pub(crate) group: u64,
    pub(crate) ends_group: bool,
}

impl Header {
    pub(crate) fn place(&self) -> LogPlace {
        LogPlace { term: self.term, sequence: self.follows.sequence.saturating_add(1) }
    }

    pub(crate) fn begins_group(&self) -> bool {
        self.group == self.place().sequence
    }

    pub(crate) fn with(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        let mut message = postcard::to_extend(self, envelope()).map_err(damaged)?;
        message.extend_from_slice(bytes);
        Ok(message)
    }

    pub(crate) fn split(message: &[u8]) -> Result<(Self, &[u8])> {
        postcard::take_from_bytes(open_envelope(message)?).map_err(damaged)
    }
}
