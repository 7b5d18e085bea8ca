//! Every byte that reaches the broker.
//!
//! ```text
//! message   "NC", the format, a header, and the next bytes of a group
//! group     frames of records; it counts only once its last message is there
//! frame     a length, a checksum, and LZ4 of postcard
//! snapshot  frames of blocks
//! request   "NC", the format, and one frame; a reply is the same
//! ```
//!
//! Any change to these types, or to those of `nearcopy_core` that they hold, is another format.

mod directory;
pub(crate) mod frame;
mod message;
mod record;
mod talk;

use nearcopy_core::{Error, ErrorKind, Result};

pub(crate) use self::directory::{Charter, Directory, Listed, SnapshotInfo};
pub(crate) use self::message::Header;
pub(crate) use self::record::{Block, Record, RowChange};
pub(crate) use self::talk::{Answer, Ask, Beat, Echo, Reply, decode, encode};

const MAGIC: [u8; 2] = *b"NC";
const FORMAT: u8 = 1;

fn envelope() -> Vec<u8> {
    vec![MAGIC[0], MAGIC[1], FORMAT]
}

/// The format of `bytes`, unless they are not ours.
pub(crate) fn other_format(bytes: &[u8]) -> Option<u8> {
    bytes.strip_prefix(&MAGIC)?.first().copied().filter(|format| *format != FORMAT)
}

/// What follows the format. Another format is refused, and never taken for damage.
fn open_envelope(bytes: &[u8]) -> Result<&[u8]> {
    if let Some(format) = other_format(bytes) {
        let advice =
            if format > FORMAT { "upgrade this member" } else { "it is newer than the fleet" };
        return Err(ErrorKind::Forbidden.because(format!(
            "the fleet has message format {format}, and this member has {FORMAT}; {advice}"
        )));
    }
    bytes.strip_prefix(&envelope()[..]).ok_or_else(|| damaged("it is not one of nearcopy's"))
}

/// Why a relay takes no request of another format.
pub(crate) fn refusal_of(format: u8) -> String {
    format!("the member has message format {format}, and the fleet has {FORMAT}")
}

pub(crate) fn damaged(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.because(format!("the broker has a message that cannot be read: {cause}"))
}

#[cfg(test)]
mod tests;
