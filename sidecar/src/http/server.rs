//! Accepting connections, within limits, until it is time to stop.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use nearcopy_core::ErrorKind;
use nearcopy_core::backend::Duplex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::context::Context;
use super::dispatch::respond;
use super::listener::Listener;
use super::{reply, routes};
use crate::net::{Paced, Threads};

/// How long a client may be idle, or take over its headers or handshake.
const PATIENCE: Duration = Duration::from_secs(60);
/// The most that a connection buffers each way. It has room for the longest URL that hyper takes.
const BUFFER: usize = 80 << 10;
/// How long a stop waits for the requests under way.
const DRAIN: Duration = Duration::from_secs(10);
/// How many connections past the limit are heard at once.
const SURPLUS: usize = 64;
/// How long such a connection has to ask, and to take its answer.
const ONE_REQUEST: Duration = Duration::from_secs(2);

/// Serves until `stop` is done, and then lets the requests under way finish.
pub(crate) async fn serve<T>(
    listener: &Listener,
    threads: &Threads,
    context: Context,
    stop: impl Future<Output = T>,
) -> T {
    let context = Arc::new(context);
    let config = &context.config;
    let (mut connections, mut stop, draining) =
        (JoinSet::new(), std::pin::pin!(stop), watch::Sender::new(()));
    let mut surplus = Surplus::default();
    let mut upkeep = tokio::time::interval(Duration::from_secs(1));
    let reason = loop {
        tokio::select! {
            biased;
            reason = &mut stop => break reason,
            Some(_) = connections.join_next() => {}
            _ = upkeep.tick() => context.metrics.upkeep(),
            (accepted, home) = threads.deal(listener.socket.accept()) => match accepted {
                Ok((socket, _)) => {
                    let admitted = connections.len() < config.max_connections;
                    let (context, pool) = (context.clone(), threads.pool().clone());
                    let talk = converse(context, pool, socket, listener.tls.clone(), admitted, draining.subscribe());
                    match admitted {
                        true => _ = connections.spawn_on(talk, home),
                        false => surplus.add(talk, home),
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            },
        }
    };

    context.closing.cancel();
    draining.send_replace(());
    if tokio::time::timeout(DRAIN, async { while connections.join_next().await.is_some() {} })
        .await
        .is_err()
    {
        tracing::warn!(connections = connections.len(), "closing connections that did not finish");
    }
    connections.shutdown().await;
    reason
}

/// The connections past the limit. Each gets one answer: to a probe, or that there is no room.
#[derive(Default)]
struct Surplus(VecDeque<AbortOnDropHandle<()>>);

impl Surplus {
    /// The oldest makes way, so that silent ones cannot keep a probe out.
    fn add(&mut self, talk: impl Future<Output = ()> + Send + 'static, home: &Handle) {
        self.0.retain(|task| !task.is_finished());
        if self.0.len() == SURPLUS {
            self.0.pop_front();
        }
        let task = home.spawn(async { _ = tokio::time::timeout(ONE_REQUEST, talk).await });
        self.0.push_back(AbortOnDropHandle::new(task));
    }
}

async fn converse(
    context: Arc<Context>,
    pool: Handle,
    socket: Box<dyn Duplex>,
    tls: Option<TlsAcceptor>,
    admitted: bool,
    mut draining: watch::Receiver<()>,
) {
    let mut stream: Box<dyn Duplex> = Box::new(Paced::new(socket, context.pace()));
    if let Some(tls) = tls {
        match tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
            Ok(Ok(secured)) => stream = Box::new(secured),
            failed => {
                return tracing::debug!(error = ?failed.map(|handshake| handshake.err()), "a TLS handshake failed");
            }
        }
    }
    let (context, pool) = (&context, &pool);
    let respond = service_fn(|request: Request<Incoming>| async move {
        let full = || {
            ErrorKind::Busy.because(format!(
                "the limit of {} connections is reached",
                context.config.max_connections
            ))
        };
        Ok::<_, Infallible>(if admitted || routes::is_probe(&request) {
            respond(context, pool, request).await
        } else {
            reply::problem(&full(), Default::default())
        })
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_buf_size(BUFFER)
        .keep_alive(admitted)
        .writev(false);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), respond));
    let result = tokio::select! {
        biased;
        result = &mut connection => result,
        _ = draining.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!(%error, "a connection ended early");
    }
}
