//! The hosts of a URL, and keeping to one of them.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nearcopy_core::backend::Duplex;
use nearcopy_core::{ErrorKind, Result};
use tokio::net::TcpStream;

use crate::connection::within;
use crate::error::unavailable;

/// How long one of several hosts has to answer, before the next is tried.
const TURN: Duration = Duration::from_secs(2);

pub(crate) type Stream = Box<dyn Duplex>;

#[derive(Clone)]
pub(crate) enum Address {
    Tcp {
        /// The name that a certificate must have.
        name: String,
        /// The same, unless an address is given beside it.
        host: String,
        port: u16,
    },
    Socket(PathBuf),
}

impl Address {
    pub(crate) async fn dial(&self) -> Result<Stream> {
        let failed = |error| unavailable(format_args!("{self}: {error}"));
        match self {
            Self::Tcp { host, port, .. } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await.map_err(failed)?;
                stream.set_nodelay(true).map_err(failed)?;
                Ok(Box::new(stream))
            }
            #[cfg(unix)]
            Self::Socket(path) => {
                Ok(Box::new(tokio::net::UnixStream::connect(path).await.map_err(failed)?))
            }
            #[cfg(not(unix))]
            Self::Socket(_) => Err(failed(std::io::ErrorKind::Unsupported.into())),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port, .. } => write!(f, "{host} port {port}"),
            Self::Socket(path) => path.display().fmt(f),
        }
    }
}

/// Connections go to one host for as long as it serves, since rows from two could go back in time.
pub(crate) struct Hosts {
    addresses: Vec<Address>,
    /// It moves on before each attempt, so one that is cancelled does not hold up the next.
    first_to_try: AtomicUsize,
    in_use: Arc<AtomicUsize>,
}

/// When to go on from the host in use to another.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Leave {
    /// The next may be a standby that lags, so a refused login is not enough.
    WhenGone,
    /// Only a host of the right kind is taken, and this one may have stopped being that.
    OnAnyFailure,
}

/// Tells whether a connection's host is still the one in use.
pub(crate) struct Tenure {
    host: usize,
    in_use: Arc<AtomicUsize>,
}

impl Tenure {
    pub(crate) fn lasts(&self) -> bool {
        self.in_use.load(Relaxed) == self.host
    }
}

impl Hosts {
    pub(crate) fn list(&self) -> String {
        Vec::from_iter(self.addresses.iter().map(Address::to_string)).join(",")
    }

    pub(crate) fn new(addresses: Vec<Address>) -> Self {
        Self { addresses, first_to_try: AtomicUsize::new(0), in_use: Arc::default() }
    }

    pub(crate) fn are_one(&self) -> bool {
        self.addresses.len() == 1
    }

    pub(crate) fn in_use(&self) -> &Address {
        &self.addresses[self.in_use.load(Relaxed)]
    }

    /// What `connect` gives for the first host that it succeeds on.
    pub(crate) async fn first<'a, T, F>(
        &'a self,
        leave: Leave,
        connect: impl Fn(&'a Address) -> F,
    ) -> Result<(T, Tenure)>
    where
        F: Future<Output = Result<T>>,
    {
        let tenure = |host| Tenure { host, in_use: self.in_use.clone() };
        if let [only] = self.addresses.as_slice() {
            return Ok((connect(only).await?, tenure(0)));
        }

        let count = self.addresses.len();
        let first = self.first_to_try.load(Relaxed);
        let mut failures = Vec::new();
        for host in (first..first + count).map(|place| place % count) {
            self.first_to_try.store(host, Relaxed);
            let address = &self.addresses[host];
            let error = match tokio::time::timeout(TURN, connect(address)).await {
                Ok(Ok(connected)) => {
                    self.settle_on(host, &failures);
                    return Ok((connected, tenure(host)));
                }
                Ok(Err(error)) if leave == Leave::WhenGone && self.still_serves(host).await => {
                    return Err(error);
                }
                Ok(Err(error)) => error.message().to_owned(),
                Err(_) => format!("no answer within {TURN:?}"),
            };
            failures.push(format!("[{address}] {error}"));
        }

        self.first_to_try.store(self.in_use.load(Relaxed), Relaxed);
        Err(ErrorKind::MasterUnavailable.because(failures.join("; ")))
    }

    fn settle_on(&self, host: usize, failures: &[String]) {
        self.first_to_try.store(host, Relaxed);
        if self.in_use.swap(host, Relaxed) != host {
            tracing::warn!(
                "the master is now reached at {}: {}",
                self.addresses[host],
                failures.join("; ")
            );
        }
    }

    /// Whether a host that has refused one more connection has others of ours, and is listening.
    async fn still_serves(&self, host: usize) -> bool {
        let has_connections =
            self.in_use.load(Relaxed) == host && Arc::strong_count(&self.in_use) > 1;
        has_connections && within(TURN, self.addresses[host].dial()).await.is_ok()
    }
}
