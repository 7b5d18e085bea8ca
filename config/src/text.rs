//! Text as editors and shells save it.

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use nearcopy_core::{Error, Result};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. A code page is never guessed.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        let line = bytes[..Encoding::utf8_valid_up_to(bytes)].split(|byte| *byte == b'\n').count();
        Error::invalid(format!(
            "line {line}: the text is neither UTF-8 nor UTF-16; save it as UTF-8"
        ))
    })
}

pub(crate) fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).map_err(|error| Error::invalid(error.to_string()));
    bytes
        .and_then(|bytes| decode(&bytes).map(Cow::into_owned))
        .map_err(|error| error.context(path.display()))
}
