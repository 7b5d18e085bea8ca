//! The messages that clients send.
//!
//! One that cannot be read is passed on, for the master to refuse in its own words.

use bytes::BufMut;

use super::{Reader, put_message};

pub(crate) const SYNC: &[u8] = b"S\0\0\0\x04";
pub(crate) const FLUSH: &[u8] = b"H\0\0\0\x04";
pub(crate) const TERMINATE: &[u8] = b"X\0\0\0\x04";

/// The master tells names apart by this many bytes.
const NAME_LENGTH: usize = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Text,
    Binary,
}

/// None stands for text throughout, and one for all alike.
#[derive(Clone, Debug, Default)]
pub(crate) struct Formats(Vec<Format>);

impl Formats {
    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let format = |reader: &mut Reader<'_>| match reader.u16()? {
            0 => Some(Format::Text),
            1 => Some(Format::Binary),
            _ => None,
        };
        reader.list(format).map(Self)
    }

    pub(crate) fn fit(&self, count: usize) -> bool {
        self.0.len() <= 1 || self.0.len() == count
    }

    pub(crate) fn at(&self, place: usize) -> Format {
        self.0.get(place).or(self.0.first()).copied().unwrap_or(Format::Text)
    }
}

/// The name of a statement or a portal.
pub(crate) fn name<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    reader.text().map(|name| &name[..name.len().min(NAME_LENGTH)])
}

pub(crate) struct Parse<'a> {
    pub(crate) name: &'a [u8],
    /// All that follows the name.
    pub(crate) definition: &'a [u8],
    pub(crate) text: &'a [u8],
    pub(crate) types: Vec<u32>,
}

impl<'a> Parse<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let name = name(&mut reader)?;
        let definition = reader.0;
        let (text, types) = (reader.text()?, reader.list(Reader::u32)?);
        reader.end(Self { name, definition, text, types })
    }
}

/// The values of a statement's parameters, and the formats of its results.
#[derive(Default)]
pub(crate) struct Arguments<'a> {
    pub(crate) formats: Formats,
    pub(crate) values: Vec<Option<&'a [u8]>>,
    pub(crate) results: Formats,
}

impl<'a> Arguments<'a> {
    pub(crate) fn read(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let formats = Formats::read(&mut reader)?;
        let values = reader.list(Reader::value)?;
        let results = Formats::read(&mut reader)?;
        reader
            .end(Self { formats, values, results })
            .filter(|all| all.formats.fit(all.values.len()))
    }
}

pub(crate) struct Bind<'a> {
    pub(crate) portal: &'a [u8],
    pub(crate) statement: &'a [u8],
    /// What [`Arguments::read`] takes.
    pub(crate) arguments: &'a [u8],
}

impl<'a> Bind<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        Some(Self {
            portal: name(&mut reader)?,
            statement: name(&mut reader)?,
            arguments: reader.0,
        })
    }
}

/// What a Describe or a Close is about.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

impl<'a> Target<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let target = match (reader.array()?, name(&mut reader)?) {
            ([b'S'], name) => Self::Statement(name),
            ([b'P'], name) => Self::Portal(name),
            _ => return None,
        };
        reader.end(target)
    }
}

pub(crate) struct Execute<'a> {
    pub(crate) portal: &'a [u8],
    pub(crate) limit: Option<usize>,
}

impl<'a> Execute<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let portal = name(&mut reader)?;
        let limit = usize::try_from(reader.i32()?).ok().filter(|rows| *rows > 0);
        reader.end(Self { portal, limit })
    }
}

/// The text of a Query.
pub(crate) fn query_text(body: &[u8]) -> Option<&[u8]> {
    let mut reader = Reader(body);
    let text = reader.text()?;
    reader.end(text)
}

fn put_parts(out: &mut Vec<u8>, tag: u8, parts: &[&[u8]]) {
    put_message(out, tag, |body| parts.iter().for_each(|part| body.put_slice(part)));
}

pub(crate) fn put_query(out: &mut Vec<u8>, text: &[u8]) {
    put_parts(out, b'Q', &[text, b"\0"]);
}

pub(crate) fn put_parse(out: &mut Vec<u8>, name: &[u8], definition: &[u8]) {
    put_parts(out, b'P', &[name, b"\0", definition]);
}

/// Binds the unnamed statement.
pub(crate) fn put_bind(out: &mut Vec<u8>, portal: &[u8], arguments: &[u8]) {
    put_parts(out, b'B', &[portal, b"\0\0", arguments]);
}

/// Executes the unnamed portal to its end.
pub(crate) fn put_execute(out: &mut Vec<u8>) {
    put_parts(out, b'E', &[&[0; 5]]);
}

pub(crate) fn put_describe_statement(out: &mut Vec<u8>, name: &[u8]) {
    put_parts(out, b'D', &[b"S", name, b"\0"]);
}

pub(crate) fn put_close_statement(out: &mut Vec<u8>, name: &[u8]) {
    put_parts(out, b'C', &[b"S", name, b"\0"]);
}
