//! An HTTP client that costs about as little as redis-benchmark and pgbench do.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use memchr::memmem::find;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// How long each contender is kept busy in one round.
pub(crate) const SECONDS: u64 = 1;
/// The machine's speed changes every few seconds, so rounds are short and many.
pub(crate) const ROUNDS: usize = 9;

pub(crate) struct Client(TcpStream, Vec<u8>);

impl Client {
    pub(crate) async fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self(stream, Vec::with_capacity(1 << 16)))
    }

    /// The body of the response, which must be a success.
    pub(crate) async fn exchange(&mut self, request: &str) -> Result<&[u8]> {
        let Self(stream, buffer) = self;
        stream.write_all(request.as_bytes()).await?;
        buffer.clear();
        loop {
            ensure!(stream.read_buf(buffer).await? > 0, "the connection was closed");
            let Some(head) = find(buffer, b"\r\n\r\n") else { continue };
            let length = str::from_utf8(
                &buffer[find(buffer, b"content-length: ").context("no length")? + 16..head],
            )?;
            if buffer.len()
                >= head + 4 + length.split('\r').next().unwrap_or_default().parse::<usize>()?
            {
                ensure!(buffer[9] == b'2', "{}", String::from_utf8_lossy(buffer));
                return Ok(&buffer[head + 4..]);
            }
        }
    }
}

pub(crate) fn request(method: &str, path: &str, body: &str) -> String {
    format!(
        "{method} {path} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// One kind of request, for any number below `end`.
pub(crate) struct Load {
    pub(crate) end: i64,
    pub(crate) path: fn(i64) -> String,
    pub(crate) is_right: fn(i64, &[u8]) -> bool,
}

impl Load {
    /// Keeps 16 connections busy from one thread, and returns each request's microseconds.
    pub(crate) fn run(&self, port: u16, seconds: u64) -> Result<Vec<f64>> {
        let end = Instant::now() + Duration::from_secs(seconds);
        let connection = async |_| {
            let (mut client, mut times, mut random) =
                (Client::connect(port).await?, Vec::new(), rand::rngs::SmallRng::from_os_rng());
            while let Some(began) = Some(Instant::now()).filter(|now| *now < end) {
                let number = random.random_range(0..self.end);
                let body = client
                    .exchange(&format!(
                        "GET {} HTTP/1.1\r\nHost: localhost\r\n\r\n",
                        (self.path)(number)
                    ))
                    .await?;
                times.push(began.elapsed().as_secs_f64() * 1e6);
                ensure!(
                    (self.is_right)(number, body),
                    "wrong answer for {number}: {}",
                    String::from_utf8_lossy(body)
                );
            }
            Ok(times)
        };
        let all = || {
            let connections: futures::stream::FuturesUnordered<_> =
                (0..16).map(connection).collect();
            tokio::runtime::Builder::new_current_thread()
                .enable_io()
                .build()?
                .block_on(futures::TryStreamExt::try_concat(connections))
        };
        tokio::task::block_in_place(all)
    }

    pub(crate) fn rate(&self, port: u16, seconds: u64) -> Result<f64> {
        Ok(self.run(port, seconds)?.len() as f64 / seconds as f64)
    }
}
