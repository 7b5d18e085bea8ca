//! A client of PostgreSQL's protocol that sends and returns single messages.

use std::fmt;
use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Message {
    pub(crate) tag: u8,
    pub(crate) body: Vec<u8>,
}

fn terminated(text: &str) -> Vec<u8> {
    [text.as_bytes(), b"\0"].concat()
}

fn counted<T>(items: &[T], encode: impl Fn(&T) -> Vec<u8>) -> Vec<u8> {
    (items.len() as u16).to_be_bytes().into_iter().chain(items.iter().flat_map(encode)).collect()
}

impl Message {
    pub(crate) fn new(tag: u8, body: impl Into<Vec<u8>>) -> Self {
        Self { tag, body: body.into() }
    }

    pub(crate) fn query(text: &str) -> Self {
        Self::new(b'Q', terminated(text))
    }

    pub(crate) fn parse(name: &str, text: &str, types: &[u32]) -> Self {
        let types = counted(types, |oid| oid.to_be_bytes().into());
        Self::new(b'P', [terminated(name), terminated(text), types].concat())
    }

    /// Each value comes with its format. In a format, 0 is text and 1 is binary.
    pub(crate) fn bind(
        portal: &str,
        statement: &str,
        values: &[(u16, Option<Vec<u8>>)],
        result_formats: &[u16],
    ) -> Self {
        let value = |(_, value): &(u16, Option<Vec<u8>>)| match value {
            Some(bytes) => [&(bytes.len() as u32).to_be_bytes()[..], bytes].concat(),
            None => (-1_i32).to_be_bytes().into(),
        };
        let parts = [
            terminated(portal),
            terminated(statement),
            counted(values, |(format, _)| format.to_be_bytes().into()),
            counted(values, value),
            counted(result_formats, |format| format.to_be_bytes().into()),
        ];
        Self::new(b'B', parts.concat())
    }

    /// `what` is `S` for a statement, and `P` for a portal.
    pub(crate) fn describe(what: char, name: &str) -> Self {
        Self::new(b'D', terminated(&format!("{what}{name}")))
    }

    pub(crate) fn close(what: char, name: &str) -> Self {
        Self::new(b'C', terminated(&format!("{what}{name}")))
    }

    pub(crate) fn execute(portal: &str, rows: u32) -> Self {
        Self::new(b'E', [terminated(portal), rows.to_be_bytes().into()].concat())
    }

    pub(crate) fn flush() -> Self {
        Self::new(b'H', [])
    }

    pub(crate) fn sync() -> Self {
        Self::new(b'S', [])
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&[self.tag][..], &(self.body.len() as u32 + 4).to_be_bytes(), &self.body].concat()
    }

    /// The field of an error or notice that has this letter.
    pub(crate) fn field(&self, letter: char) -> String {
        let text = String::from_utf8_lossy(&self.body);
        text.split('\0').find_map(|field| field.strip_prefix(letter)).unwrap_or_default().into()
    }

    /// The values of a row, as text. A null is empty.
    fn values(&self) -> Vec<String> {
        let mut rest = &self.body[2..];
        let mut values = Vec::new();
        while let Some((length, after)) = rest.split_first_chunk() {
            let (value, after) = after.split_at(i32::from_be_bytes(*length).max(0) as usize);
            values.push(String::from_utf8_lossy(value).into());
            rest = after;
        }
        values
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", char::from(self.tag), self.body.escape_ascii())
    }
}

pub(crate) struct Wire {
    stream: BufReader<TcpStream>,
    /// What the server sent between the login and its first ReadyForQuery.
    pub(crate) greeting: Vec<Message>,
}

impl Wire {
    /// A connection on which nothing has been sent.
    pub(crate) fn dial(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream), greeting: Vec::new() }
    }

    /// Logs in as the superuser, who needs no password.
    #[track_caller]
    pub(crate) fn connect(port: u16, database: &str) -> Self {
        Self::log_in(port, &[("user", "postgres"), ("database", database)], "").unwrap()
    }

    /// Fails with the server's error. It gives a password only in clear.
    pub(crate) fn log_in(
        port: u16,
        parameters: &[(&str, &str)],
        password: &str,
    ) -> Result<Self, Message> {
        let mut wire = Self::dial(port);
        let texts = parameters.iter().flat_map(|(name, value)| [*name, *value]).chain([""]);
        let body = Vec::from_iter([0, 3, 0, 0].into_iter().chain(texts.flat_map(terminated)));
        wire.send_bytes(&Message::new(0, body).to_bytes()[1..]).unwrap();

        loop {
            let message = wire.receive().unwrap();
            match (message.tag, &message.body[..]) {
                (b'R', [0, 0, 0, 0]) => {}
                (b'R', [0, 0, 0, 3]) => wire.send(&[Message::new(b'p', terminated(password))]),
                (b'R' | b'E', _) => return Err(message),
                (b'Z', _) => return Ok(wire),
                _ => wire.greeting.push(message),
            }
        }
    }

    pub(crate) fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    /// That the server has closed the connection shows in what is received next.
    pub(crate) fn send(&mut self, messages: &[Message]) {
        drop(self.send_bytes(&Vec::from_iter(messages.iter().flat_map(Message::to_bytes))));
    }

    /// The next message, unless the server has closed the connection.
    #[track_caller]
    pub(crate) fn receive(&mut self) -> Option<Message> {
        let mut head = [0; 5];
        if let Err(error) = self.stream.read_exact(&mut head) {
            assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "the server does not answer");
            return None;
        }
        let [tag, length @ ..] = head;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body).ok()?;
        Some(Message { tag, body })
    }

    /// The messages up to and with the first that has one of `tags`, or to the end of the connection.
    #[track_caller]
    pub(crate) fn receive_until(&mut self, tags: &[u8]) -> Vec<Message> {
        let mut messages = Vec::new();
        while let Some(message) = self.receive() {
            let is_last = tags.contains(&message.tag);
            messages.push(message);
            if is_last {
                break;
            }
        }
        messages
    }

    /// Sends `messages`, and receives up to the ReadyForQuery of each Query and Sync among them.
    #[track_caller]
    pub(crate) fn exchange(&mut self, messages: &[Message]) -> Vec<Message> {
        self.send(messages);
        let ends = messages.iter().filter(|message| b"QS".contains(&message.tag));
        ends.flat_map(|_| self.receive_until(b"Z")).collect()
    }

    /// The rows with `|` between their values, or else the SQLSTATE of the error. That is `closed`
    /// if the connection ends without one.
    #[track_caller]
    pub(crate) fn try_sql(&mut self, statements: &str) -> Result<String, String> {
        let replies = self.exchange(&[Message::query(statements)]);
        if let Some(error) = replies.iter().find(|reply| reply.tag == b'E') {
            return Err(error.field('C'));
        }
        if replies.last().is_none_or(|reply| reply.tag != b'Z') {
            return Err("closed".into());
        }
        let rows = replies.iter().filter(|reply| reply.tag == b'D');
        Ok(Vec::from_iter(rows.map(|row| row.values().join("|"))).join("\n"))
    }

    #[track_caller]
    pub(crate) fn sql(&mut self, statements: &str) -> String {
        self.try_sql(statements).unwrap_or_else(|code| panic!("{code} for {statements}"))
    }
}
