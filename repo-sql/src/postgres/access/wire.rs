//! The frames of PostgreSQL's protocol, as far as a login needs them.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// No message of a login comes near this.
const MAX_LENGTH: u32 = 1 << 20;

pub(super) struct Message {
    pub(super) tag: u8,
    pub(super) body: Vec<u8>,
}

impl Message {
    pub(super) async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        Ok(Self { tag: from.read_u8().await?, body: read_untagged(from).await? })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [&[self.tag][..], &(self.body.len() as u32 + 4).to_be_bytes(), &self.body].concat()
    }

    /// The texts of a body that ends each with a NUL.
    pub(super) fn texts(&self) -> Vec<String> {
        self.body
            .split(|byte| *byte == 0)
            .map(|text| String::from_utf8_lossy(text).into())
            .collect()
    }

    /// The field of an error that has this letter.
    pub(super) fn field(&self, letter: char) -> String {
        self.texts().iter().find_map(|text| text.strip_prefix(letter)).unwrap_or_default().into()
    }
}

pub(super) async fn read_untagged(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = from.read_u32().await?;
    if !(4..=MAX_LENGTH).contains(&length) {
        return Err(io::Error::other("it does not speak PostgreSQL's protocol"));
    }
    let mut body = vec![0; length as usize - 4];
    from.read_exact(&mut body).await?;
    Ok(body)
}

/// Sends a message. Only the first of a connection has no `tag`.
pub(super) async fn send(
    to: &mut (impl AsyncWrite + Unpin),
    tag: Option<u8>,
    body: &[u8],
) -> io::Result<()> {
    let length = (body.len() as u32 + 4).to_be_bytes();
    to.write_all(&[tag.as_slice(), &length, body].concat()).await?;
    to.flush().await
}

pub(super) fn terminated(text: &str) -> Vec<u8> {
    [text.as_bytes(), b"\0"].concat()
}
