//! The first packet of a connection, which has no tag.

use bytes::BufMut;

use super::{Malformed, Reader, put_message};

const CANCEL_REQUEST: u32 = 80_877_102;
const TLS_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;
const VERSION_3: u32 = 3 << 16;
/// What the names of the protocol's own options begin with.
const OPTION: &[u8] = b"_pq_.";

pub(crate) enum Opening {
    Tls,
    Gss,
    /// With the body of the session's BackendKeyData.
    Cancel(Vec<u8>),
    Startup(Startup),
}

impl Opening {
    /// The lengths that PostgreSQL takes, without the length itself.
    pub(crate) const LENGTHS: std::ops::RangeInclusive<usize> = 4..=10_000;

    pub(crate) fn read(packet: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(packet);
        match reader.u32() {
            Some(TLS_REQUEST) => Ok(Self::Tls),
            Some(GSS_REQUEST) => Ok(Self::Gss),
            Some(CANCEL_REQUEST) => Ok(Self::Cancel(reader.0.to_vec())),
            Some(version) if version >> 16 == 3 => {
                Startup::read(version, reader).map(Self::Startup)
            }
            _ => Err(Malformed("unsupported frontend protocol: the server supports 3.0")),
        }
    }
}

pub(crate) struct Startup {
    pub(crate) user: String,
    /// In their order. Of two with one name the master takes the last, and so does all here.
    parameters: Vec<(Vec<u8>, Vec<u8>)>,
    is_newer: bool,
}

impl Startup {
    fn read(version: u32, mut reader: Reader<'_>) -> Result<Self, Malformed> {
        let layout = Malformed("invalid startup packet layout");
        let mut parameters = Vec::new();
        while let name @ [_, ..] = reader.text().ok_or(layout)? {
            parameters.push((name.to_vec(), reader.text().ok_or(layout)?.to_vec()));
        }
        reader.end(()).ok_or(layout)?;

        let mut startup = Self { user: String::new(), parameters, is_newer: version > VERSION_3 };
        let user = startup.get("user").ok_or(Malformed("no user name is in the startup packet"))?;
        startup.user = String::from_utf8_lossy(user).into();
        Ok(startup)
    }

    /// The value of a parameter, unless that is empty.
    pub(crate) fn get(&self, name: &str) -> Option<&[u8]> {
        let (_, value) = self.parameters.iter().rfind(|(given, _)| given == name.as_bytes())?;
        Some(value.as_slice()).filter(|value| !value.is_empty())
    }

    /// Whether it asks for an ordinary session on `database`.
    pub(crate) fn is_for(&self, database: &str) -> bool {
        let is_off = |value: &[u8]| {
            matches!(&value.to_ascii_lowercase()[..], b"false" | b"off" | b"no" | b"0")
        };
        self.get("database").unwrap_or(self.user.as_bytes()) == database.as_bytes()
            && self.get("replication").is_none_or(is_off)
    }

    fn for_master(&self) -> impl Iterator<Item = &(Vec<u8>, Vec<u8>)> {
        self.parameters.iter().filter(|(name, _)| !name.starts_with(OPTION))
    }

    /// The parameters as the master is to get them.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let texts = self.for_master().flat_map(|(name, value)| [name, value]);
        texts.flat_map(|text| text.iter().copied().chain([0])).chain([0]).collect()
    }

    /// The same for all clients whose sessions begin alike on a master that speaks UTF-8.
    pub(crate) fn essence(&self) -> Vec<u8> {
        let is_utf8 = |value: &[u8]| {
            value.to_ascii_lowercase().into_iter().filter(u8::is_ascii_alphanumeric).eq(*b"utf8")
        };
        let counts = |(name, value): &&(Vec<u8>, Vec<u8>)| match &name[..] {
            b"application_name" | b"database" => false,
            b"client_encoding" => !is_utf8(value),
            _ => true,
        };
        let mut parameters = Vec::from_iter(self.for_master().filter(counts));
        parameters.sort_by_key(|(name, _)| name);
        parameters
            .into_iter()
            .flat_map(|(name, value)| [name, &[0][..], value, &[0]].concat())
            .collect()
    }

    /// Appends a NegotiateProtocolVersion, if the client has asked for more than version 3.0.
    pub(crate) fn put_negotiation(&self, out: &mut Vec<u8>) {
        let names = self.parameters.iter().map(|(name, _)| name);
        let options = Vec::from_iter(names.filter(|name| name.starts_with(OPTION)));
        if self.is_newer || !options.is_empty() {
            put_message(out, b'v', |body| {
                body.put_u32(VERSION_3);
                body.put_u32(options.len() as u32);
                options.iter().for_each(|name| body.extend(name.iter().chain(&[0])));
            });
        }
    }
}
