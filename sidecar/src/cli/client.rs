//! Talking to a running sidecar.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1;
use hyper::{Request, Uri};
use hyper_util::rt::TokioIo;
use nearcopy_config::Config;
use nearcopy_core::{Error, ErrorKind, Result};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use serde_json::Value;

use super::args::Remote;
use nearcopy_core::backend::Duplex;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than a sidecar with the default settings works on a query or a write.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
/// While an answer is waited for, the sidecar is probed this often.
const PROBE_EVERY: Duration = Duration::from_secs(3);
/// It is longer than a sidecar that stops, and takes no more connections, waits for its requests.
const PROBE_TIMEOUT: Duration = Duration::from_secs(12);

pub(super) struct Client {
    url: String,
    token: Option<String>,
    ca: Option<std::path::PathBuf>,
    timeout: Duration,
}

/// A request, and the connection that is ready for it.
struct Exchange {
    sender: http1::SendRequest<Full<Bytes>>,
    request: Request<Full<Bytes>>,
}

impl Exchange {
    async fn run(mut self) -> hyper::Result<(u16, Bytes)> {
        let response = self.sender.send_request(self.request).await?;
        Ok((response.status().as_u16(), response.into_body().collect().await?.to_bytes()))
    }
}

pub(super) fn encoded(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

impl Client {
    pub(super) fn new(remote: &Remote) -> Result<Self> {
        let config = Config::load(remote.config.as_deref())?;
        let mut url = remote.url.clone().unwrap_or_else(|| {
            config.listen.replace("0.0.0.0", "127.0.0.1").replace("[::]", "[::1]")
        });
        if !url.contains("://") && !url.starts_with("unix:") {
            url.insert_str(0, if config.tls_cert.is_some() { "https://" } else { "http://" });
        }
        Ok(Self {
            url,
            token: config.token.map(|token| token.expose().trim().to_owned()),
            ca: remote.ca.clone(),
            timeout: remote.timeout.unwrap_or(ANSWER_TIMEOUT),
        })
    }

    /// For work whose length depends on the data. Unless a timeout is given, it is waited for as long
    /// as the sidecar is alive.
    pub(super) fn patient(remote: &Remote) -> Result<Self> {
        Ok(Self { timeout: remote.timeout.unwrap_or(Duration::MAX), ..Self::new(remote)? })
    }

    /// The connection, and the value of the Host header.
    async fn connect(&self) -> io::Result<(Box<dyn Duplex>, String)> {
        #[cfg(unix)]
        if let Some(path) = self.url.strip_prefix("unix:") {
            return Ok((
                Box::new(tokio::net::UnixStream::connect(path).await?),
                "localhost".into(),
            ));
        }
        let uri: Uri = self.url.parse().map_err(io::Error::other)?;
        let (host, secure) = (
            uri.host().unwrap_or_default().trim_matches(['[', ']']),
            uri.scheme_str() == Some("https"),
        );
        let stream = tokio::net::TcpStream::connect((
            host,
            uri.port_u16().unwrap_or(if secure { 443 } else { 80 }),
        ))
        .await?;
        let authority = uri.authority().map(ToString::to_string).unwrap_or_default();
        if !secure {
            return Ok((Box::new(stream), authority));
        }
        let mut roots = rustls::RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
        if let Some(file) = &self.ca {
            roots.add_parsable_certificates(
                CertificateDer::pem_file_iter(file).map_err(io::Error::other)?.flatten(),
            );
        }
        let settings = rustls::ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions();
        let settings = Arc::new(
            settings.map_err(io::Error::other)?.with_root_certificates(roots).with_no_client_auth(),
        );
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok((
            Box::new(tokio_rustls::TlsConnector::from(settings).connect(name, stream).await?),
            authority,
        ))
    }

    async fn prepare(
        &self,
        method: &str,
        path: &str,
        body: String,
        key: Option<&str>,
    ) -> Result<Exchange> {
        let connecting = async {
            let (stream, host) =
                tokio::time::timeout(CONNECT_TIMEOUT.min(self.timeout), self.connect()).await??;
            let (sender, connection) =
                http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
            tokio::spawn(connection);
            io::Result::Ok((sender, host))
        };
        let (sender, host) = connecting.await.map_err(|error| self.lost(error))?;

        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header("host", host)
            .header("content-type", "application/json");
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        if let Some(key) = key {
            let unfit = |_| Error::invalid("--idempotency-key cannot hold control characters");
            let key = hyper::header::HeaderValue::from_bytes(key.as_bytes()).map_err(unfit)?;
            request = request.header("idempotency-key", key);
        }
        let request = request.body(Full::new(Bytes::from(body)));
        Ok(Exchange {
            sender,
            request: request
                .map_err(|error| Error::invalid(format!("cannot make the request: {error}")))?,
        })
    }

    /// The status and body of the answer, or why there is none.
    async fn await_answer(&self, exchange: Exchange) -> Result<(u16, Bytes), String> {
        let limit = humantime::format_duration(self.timeout);
        tokio::select! {
            answer = tokio::time::timeout(self.timeout, exchange.run()) => match answer {
                Ok(answer) => answer.map_err(|error| error.to_string()),
                Err(_) => Err(format!("it has not answered within {limit}; see --timeout")),
            },
            () = self.hang() => Err("it takes connections, and answers nothing".into()),
        }
    }

    /// Returns once the sidecar leaves a probe unanswered.
    async fn hang(&self) {
        loop {
            tokio::time::sleep(PROBE_EVERY).await;
            let probe = async {
                if let Ok(exchange) = self.prepare("GET", "/healthz", String::new(), None).await {
                    drop(exchange.run().await);
                }
            };
            if tokio::time::timeout(PROBE_TIMEOUT, probe).await.is_err() {
                return;
            }
        }
    }

    fn lost(&self, error: impl std::fmt::Display) -> Error {
        Error::invalid(format!(
            "no sidecar answers at {} ({error}); start `nearcopy serve`, or give --url",
            self.url
        ))
    }

    /// The body of a successful response.
    pub(super) async fn call(
        &self,
        method: &str,
        path: &str,
        body: Option<Value>,
    ) -> Result<String> {
        let exchange = self
            .prepare(method, path, body.map(|body| body.to_string()).unwrap_or_default(), None)
            .await?;
        let unanswered = |cause| Error::invalid(format!("no answer from {}: {cause}", self.url));
        self.interpret(self.await_answer(exchange).await.map_err(unanswered)?)
    }

    /// The same for a write, which may have happened once it is sent.
    pub(super) async fn write(
        &self,
        method: &str,
        path: &str,
        body: String,
        key: Option<&str>,
    ) -> Result<String> {
        let unknown = |error| {
            ErrorKind::OutcomeUnknown
                .because(format!("the write was sent, and may or may not have happened: {error}"))
        };
        let exchange = self.prepare(method, path, body, key).await?;
        self.interpret(self.await_answer(exchange).await.map_err(unknown)?)
    }

    fn interpret(&self, (status, bytes): (u16, Bytes)) -> Result<String> {
        let text = String::from_utf8_lossy(&bytes).into_owned();
        if status < 300 {
            return Ok(text);
        }
        let problem: Value = serde_json::from_str(&text).unwrap_or_default();
        Err(match (problem["code"].as_str(), problem["detail"].as_str()) {
            (Some("unauthorized"), _) => {
                Error::invalid("the sidecar wants a valid token; set NEARCOPY_TOKEN")
            }
            (Some("unknown_table"), Some(detail)) => ErrorKind::UnknownTable.because(detail),
            (Some("not_ready"), Some(detail)) => ErrorKind::NotReady.because(detail),
            (Some("master_unavailable"), Some(detail)) => {
                ErrorKind::MasterUnavailable.because(detail)
            }
            (_, Some(detail)) => Error::invalid(detail),
            _ => Error::invalid(format!(
                "{} answered {status}, and is no nearcopy; check --url",
                self.url
            )),
        })
    }
}
