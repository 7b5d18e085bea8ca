//! The messages that a server sends.

use bytes::BufMut;

use super::{Reader, put_message};

pub(crate) const AUTHENTICATED: &[u8] = b"R\0\0\0\x08\0\0\0\0";
pub(crate) const CLEARTEXT_PASSWORD: &[u8] = b"R\0\0\0\x08\0\0\0\x03";
pub(crate) const PARSE_COMPLETE: &[u8] = b"1\0\0\0\x04";
pub(crate) const BIND_COMPLETE: &[u8] = b"2\0\0\0\x04";
pub(crate) const CLOSE_COMPLETE: &[u8] = b"3\0\0\0\x04";
pub(crate) const NO_DATA: &[u8] = b"n\0\0\0\x04";
pub(crate) const EMPTY_QUERY: &[u8] = b"I\0\0\0\x04";
pub(crate) const PORTAL_SUSPENDED: &[u8] = b"s\0\0\0\x04";

/// The SQLSTATEs that the front gives or looks for.
pub(crate) mod code {
    pub(crate) const OUTCOME_UNKNOWN: &str = "08007";
    pub(crate) const PROTOCOL_VIOLATION: &str = "08P01";
    pub(crate) const NOT_SUPPORTED: &str = "0A000";
    pub(crate) const IN_FAILED_TRANSACTION: &str = "25P02";
    pub(crate) const NOT_AUTHORIZED: &str = "28000";
    pub(crate) const WRONG_PASSWORD: &str = "28P01";
    pub(crate) const TOO_MANY_CONNECTIONS: &str = "53300";
    pub(crate) const CANCELLED: &str = "57014";
    pub(crate) const SHUTDOWN: &str = "57P01";
    pub(crate) const CRASH: &str = "57P02";
    pub(crate) const UNAVAILABLE: &str = "57P03";
    pub(crate) const IDLE_TIMEOUT: &str = "57P05";
}

/// The state of a transaction, as ReadyForQuery tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Idle,
    Open,
    Failed,
}

impl Status {
    pub(crate) fn read(body: &[u8]) -> Self {
        match body {
            b"I" => Self::Idle,
            b"T" => Self::Open,
            _ => Self::Failed,
        }
    }

    pub(crate) fn ready(self) -> &'static [u8] {
        match self {
            Self::Idle => b"Z\0\0\0\x05I",
            Self::Open => b"Z\0\0\0\x05T",
            Self::Failed => b"Z\0\0\0\x05E",
        }
    }
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    out.put_slice(text);
    out.put_u8(0);
}

pub(crate) fn put_complete(out: &mut Vec<u8>, tag: &str, rows: Option<usize>) {
    put_message(out, b'C', |body| {
        body.put_slice(tag.as_bytes());
        if let Some(rows) = rows {
            body.put_u8(b' ');
            body.put_slice(itoa::Buffer::new().format(rows).as_bytes());
        }
        body.put_u8(0);
    });
}

pub(crate) fn put_setting(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    put_message(out, b'S', |body| [name, value].into_iter().for_each(|text| put_text(body, text)));
}

/// An error that ends the statement.
pub(crate) fn error(code: &str, message: &str) -> Vec<u8> {
    with_severity("ERROR", code, message)
}

/// An error that ends the session.
pub(crate) fn fatal(code: &str, message: &str) -> Vec<u8> {
    with_severity("FATAL", code, message)
}

fn with_severity(severity: &str, code: &str, message: &str) -> Vec<u8> {
    let mut out = Vec::new();
    put_message(&mut out, b'E', |body| {
        for (letter, text) in [(b'S', severity), (b'V', severity), (b'C', code), (b'M', message)] {
            body.put_u8(letter);
            put_text(body, text.as_bytes());
        }
        body.put_u8(0);
    });
    out
}

/// One field of a whole ErrorResponse or NoticeResponse.
fn field(message: &[u8], letter: u8) -> Option<&str> {
    let mut reader = Reader(message.get(5..)?);
    let mut fields = std::iter::from_fn(|| reader.text());
    str::from_utf8(fields.find_map(|field| field.strip_prefix(&[letter]))?).ok()
}

pub(crate) fn code_of(message: &[u8]) -> &str {
    field(message, b'C').unwrap_or_default()
}

pub(crate) fn is_fatal(message: &[u8]) -> bool {
    matches!(field(message, b'V').or(field(message, b'S')), Some("FATAL" | "PANIC"))
}
