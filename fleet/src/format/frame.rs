//! Values that are compressed and checked together.

use std::time::Duration;

use nearcopy_core::backend::blocking;
use nearcopy_core::{ErrorKind, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt};
use xxhash_rust::xxh3::xxh3_64;

use super::damaged;

/// A length in 4 bytes, and a checksum in 8.
const HEAD: usize = 12;
/// A frame is ended once it has this much. One row can make it larger.
pub(crate) const FULL: usize = 256 << 10;
/// More than this is not worked on by an async worker.
const HEAVY: usize = 1 << 20;
/// LZ4 packs no better than this.
const MAX_RATIO: usize = 256;
const READ_TIMEOUT: Duration = Duration::from_secs(5);

/// The values of a frame that has not ended.
#[derive(Default)]
pub(crate) struct Frame(Vec<u8>);

impl Frame {
    pub(crate) fn add(&mut self, value: &impl Serialize) -> Result<()> {
        let unwritable = |error| ErrorKind::Internal.because(format!("cannot encode: {error}"));
        self.0 = postcard::to_extend(value, std::mem::take(&mut self.0)).map_err(unwritable)?;
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn end_here(self) -> Result<Vec<u8>> {
        let too_large = |_| ErrorKind::TooLarge.because("a row takes more than 4 GiB");
        u32::try_from(self.0.len()).map_err(too_large)?;
        let packed = lz4_flex::compress_prepend_size(&self.0);

        let mut bytes = Vec::with_capacity(HEAD + packed.len());
        bytes.extend(u32::try_from(packed.len()).map_err(too_large)?.to_le_bytes());
        bytes.extend(xxh3_64(&packed).to_le_bytes());
        bytes.extend(packed);
        Ok(bytes)
    }

    pub(crate) async fn end(self) -> Result<Vec<u8>> {
        if self.len() > HEAVY { blocking(move || self.end_here()).await } else { self.end_here() }
    }
}

/// The values of one whole frame.
pub(crate) fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<Vec<T>> {
    let (head, packed) = bytes.split_at_checked(HEAD).ok_or_else(|| damaged("it is cut short"))?;
    if head[4..] != xxh3_64(packed).to_le_bytes() {
        return Err(damaged("its checksum is wrong"));
    }
    let (size, packed) = lz4_flex::block::uncompressed_size(packed).map_err(damaged)?;
    if size / MAX_RATIO > packed.len() {
        return Err(damaged("its size is wrong"));
    }

    let unpacked = lz4_flex::decompress(packed, size).map_err(damaged)?;
    let mut rest = &unpacked[..];
    let mut values = Vec::new();
    while !rest.is_empty() {
        let (value, after) = postcard::take_from_bytes(rest).map_err(damaged)?;
        values.push(value);
        rest = after;
    }
    Ok(values)
}

/// The values of the next frame, unless `source` has ended.
pub(crate) async fn read<T: DeserializeOwned + Send + 'static>(
    source: &mut (impl AsyncRead + Unpin),
) -> Result<Option<Vec<T>>> {
    let mut bytes = Vec::new();
    fill(source, &mut bytes, HEAD).await?;
    let Some(length) = bytes.first_chunk().copied().map(u32::from_le_bytes) else {
        return if bytes.is_empty() { Ok(None) } else { Err(damaged("it is cut short")) };
    };
    fill(source, &mut bytes, HEAD + length as usize).await?;

    let size = bytes.get(HEAD..).and_then(<[u8]>::first_chunk).copied().map(u32::from_le_bytes);
    match size.is_some_and(|size| size as usize > HEAVY) {
        true => blocking(move || unpack(&bytes)).await.map(Some),
        false => unpack(&bytes).map(Some),
    }
}

/// Reads until there are `length` bytes, or no more. Memory is taken only for those that come.
async fn fill(
    source: &mut (impl AsyncRead + Unpin),
    bytes: &mut Vec<u8>,
    length: usize,
) -> Result<()> {
    while bytes.len() < length {
        let wanted = length - bytes.len();
        bytes.reserve(wanted.min(FULL));
        let mut part = (&mut *source).take(wanted as u64);
        let read = tokio::time::timeout(READ_TIMEOUT, part.read_buf(bytes)).await;
        if read.map_err(|_| damaged("its rest does not come"))?.map_err(damaged)? == 0 {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn any_damage_is_an_error() {
        let mut frame = Frame::default();
        (0..50).for_each(|number| frame.add(&format!("value {number}")).unwrap());
        let whole = frame.end_here().unwrap();
        assert_eq!(read::<String>(&mut &whole[..]).await.unwrap().unwrap()[49], "value 49");

        for at in 1..whole.len() {
            assert!(read::<String>(&mut &whole[..at]).await.is_err(), "cut at {at}");
            let mut flipped = whole.clone();
            flipped[at] ^= 0x10;
            flipped.extend([0; 8]);
            assert!(read::<String>(&mut &flipped[..]).await.is_err(), "flipped at {at}");
        }
    }
}
