//! Cutting a stream of bytes into messages, of which a large one is never held whole.

use bytes::{BufMut, Bytes, BytesMut};

/// The longest message that is held in memory, and so can be looked into.
pub(crate) const MAX_HELD: usize = 1 << 20;
/// How much of a longer message comes with its frame. That holds the names which it begins with.
const BEGINNING: usize = 1024;
const HEADER: usize = 5;
/// PostgreSQL's own limit.
const MAX_LENGTH: usize = 0x3fff_ffff;

/// What is wrong with a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Malformed(pub(crate) &'static str);

/// One message, or the beginning of a large one.
#[derive(Clone)]
pub(crate) struct Frame {
    /// With the tag and the length.
    pub(crate) bytes: Bytes,
    pub(crate) is_whole: bool,
}

impl Frame {
    pub(crate) fn tag(&self) -> u8 {
        self.bytes[0]
    }

    pub(crate) fn body(&self) -> &[u8] {
        &self.bytes[HEADER..]
    }
}

/// The bytes that have come, and are not yet taken.
#[derive(Default)]
pub(crate) struct Framer {
    pub(crate) input: BytesMut,
    /// How much of a large message is still to be taken.
    rest: usize,
}

impl Framer {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { input: bytes.into(), rest: 0 }
    }

    pub(crate) fn is_within_message(&self) -> bool {
        self.rest > 0
    }

    /// The next frame, if enough has come and all of the last one is taken.
    pub(crate) fn next_frame(&mut self) -> Result<Option<Frame>, Malformed> {
        let Some([_, length @ ..]) = self.input.first_chunk::<HEADER>().filter(|_| self.rest == 0)
        else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(*length) as usize;
        if !(4..=MAX_LENGTH).contains(&length) {
            return Err(Malformed("invalid message length"));
        }

        let size = length + 1;
        let taken = if size <= MAX_HELD { size } else { BEGINNING };
        if self.input.len() < taken {
            return Ok(None);
        }
        self.rest = size - taken;
        Ok(Some(Frame { bytes: self.input.split_to(taken).freeze(), is_whole: self.rest == 0 }))
    }

    /// As much of the rest of a large message as has come.
    pub(crate) fn next_piece(&mut self) -> Option<BytesMut> {
        let size = self.rest.min(self.input.len());
        self.rest -= size;
        (size > 0).then(|| self.input.split_to(size))
    }

    /// Has `messages` come again. They are the last that were taken, and no piece has been since.
    pub(crate) fn put_back(&mut self, messages: &[u8]) {
        let later = std::mem::replace(&mut self.input, messages.into());
        self.input.extend_from_slice(&later);
        self.rest = 0;
    }
}

/// Appends a message whose body `write` appends.
pub(crate) fn put_message<T>(
    out: &mut Vec<u8>,
    tag: u8,
    write: impl FnOnce(&mut Vec<u8>) -> T,
) -> T {
    out.put_u8(tag);
    let start = out.len();
    out.put_u32(0);
    let result = write(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    result
}

/// Takes the fields of a body in turn. Each gives nothing if the body is too short.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(crate) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(crate) fn i32(&mut self) -> Option<i32> {
        self.array().map(i32::from_be_bytes)
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Bytes that a NUL ends.
    pub(crate) fn text(&mut self) -> Option<&'a [u8]> {
        let text = self.bytes(memchr::memchr(0, self.0)?)?;
        self.bytes(1).map(|_| text)
    }

    /// A value after its length, which is -1 for null.
    pub(crate) fn value(&mut self) -> Option<Option<&'a [u8]>> {
        match self.i32()? {
            -1 => Some(None),
            length => self.bytes(length.try_into().ok()?).map(Some),
        }
    }

    /// Items after their number.
    pub(crate) fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }

    /// `value`, unless bytes are left over.
    pub(crate) fn end<T>(self, value: T) -> Option<T> {
        self.0.is_empty().then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_message_passes_in_pieces() {
        let mut stream = Vec::new();
        put_message(&mut stream, b'd', |body| body.resize(3 * MAX_HELD, 7));
        put_message(&mut stream, b'S', |_| {});

        let mut framer = Framer::default();
        let mut tags = Vec::new();
        let mut passed = Vec::new();
        for chunk in stream.chunks(777) {
            framer.input.extend_from_slice(chunk);
            passed.extend(framer.next_piece().into_iter().flatten());
            while let Some(frame) = framer.next_frame().unwrap() {
                tags.push((frame.tag(), frame.is_whole));
                passed.extend(frame.bytes);
            }
            assert!(framer.input.len() < 2 * BEGINNING);
        }
        assert_eq!(tags, [(b'd', false), (b'S', true)]);
        assert!(passed == stream);
    }

    #[test]
    fn an_impossible_length_is_refused() {
        for header in [b"Q\0\0\0\x03", b"Q\x40\0\0\0", b"Q\xff\xff\xff\xff"] {
            assert!(Framer::of(header).next_frame().is_err());
        }
    }
}
