//! Accepting connections, within limits, until it is time to stop.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, EXPECT};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use nearcopy_config::Config;
use nearcopy_core::{ErrorKind, Repository, Result};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::call::Call;
use super::reply::{self, Response, ResponseExt};
use super::routes::{self, Route};
use super::{Connection, Listener, Metrics, guard};
use crate::service::{Access, Rights, Service};

/// How long a client may be idle, or take over its headers or handshake.
const PATIENCE: Duration = Duration::from_secs(60);
/// How long a stop waits for the requests under way.
const DRAIN: Duration = Duration::from_secs(10);
/// How long the rest of a refused body is read for.
const LINGER: Duration = Duration::from_secs(2);
/// How many connections past the limit are told so. Further ones are just closed.
const REFUSALS: usize = 64;

/// What all requests share.
pub(super) struct Server {
    pub(super) service: Service,
    pub(super) access: Access,
    pub(super) config: Config,
    pub(super) metrics: Arc<Metrics>,
    /// Cancelled when streams that have no end of their own should end.
    pub(super) closing: CancellationToken,
}

/// Serves `repository` until `stop` is done, and then lets the requests under way finish.
pub(crate) async fn serve<T>(
    listener: &Listener,
    repository: Arc<dyn Repository>,
    config: &Config,
    metrics: Arc<Metrics>,
    stop: impl Future<Output = T>,
) -> Result<T> {
    let (service, access) =
        (Service::new(repository, config.max_operations)?, Access::new(config)?);
    let server = Arc::new(Server {
        service,
        access,
        config: config.clone(),
        metrics,
        closing: CancellationToken::new(),
    });
    let (mut connections, mut stop, draining) =
        (JoinSet::new(), std::pin::pin!(stop), watch::Sender::new(()));
    let mut upkeep = tokio::time::interval(Duration::from_secs(1));
    let reason = loop {
        tokio::select! {
            biased;
            reason = &mut stop => break reason,
            Some(_) = connections.join_next() => {}
            _ = upkeep.tick() => server.metrics.upkeep(),
            accepted = listener.accept() => match accepted {
                Ok(stream) if connections.len() < config.max_connections + REFUSALS => {
                    let admitted = connections.len() < config.max_connections;
                    let talk = converse(server.clone(), stream, listener.tls.clone(), admitted, draining.subscribe());
                    connections.spawn(tokio::time::timeout(if admitted { Duration::MAX } else { Duration::from_secs(2) }, talk));
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            },
        }
    };
    server.closing.cancel();
    draining.send_replace(());
    if tokio::time::timeout(DRAIN, async { while connections.join_next().await.is_some() {} })
        .await
        .is_err()
    {
        tracing::warn!(connections = connections.len(), "closing connections that did not finish");
    }
    connections.shutdown().await;
    Ok(reason)
}

async fn converse(
    server: Arc<Server>,
    mut stream: Box<dyn Connection>,
    tls: Option<TlsAcceptor>,
    admitted: bool,
    mut draining: watch::Receiver<()>,
) {
    if let Some(tls) = tls {
        match tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
            Ok(Ok(secured)) => stream = Box::new(secured),
            failed => {
                return tracing::debug!(error = ?failed.map(|handshake| handshake.err()), "a TLS handshake failed");
            }
        }
    }
    let server = &server;
    let respond = service_fn(|request| async move {
        let full = || {
            ErrorKind::Busy.because(format!(
                "the limit of {} connections is reached",
                server.config.max_connections
            ))
        };
        Ok::<_, Infallible>(if admitted {
            respond(server, request).await
        } else {
            reply::problem(&full(), Default::default())
        })
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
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

async fn respond(server: &Server, mut request: Request<Incoming>) -> Response {
    let began = Instant::now();
    let route = routes::find(request.method(), request.uri().path());
    let number = route.as_ref().ok().map(|(number, _)| *number);
    let response =
        match (admit(server, &request, route.as_ref().ok().map(|(_, route)| *route)), route) {
            (Err(refusal), _) => *refusal,
            (Ok(_), Err(allowed)) => reply::no_route(&allowed),
            (Ok(rights), Ok((_, route))) => {
                let mut call = Call::new(server, rights, route, &mut request);
                let result = (route.handler)(&mut call).await;
                result.unwrap_or_else(|error| reply::problem(&error, call.integers()))
            }
        };
    server.metrics.record(number, response.status(), began.elapsed());
    if request.body().is_end_stream() || Box::pin(discard_body(request)).await {
        return response;
    }
    response.with(CONNECTION, "close")
}

/// Reads what is left of a refused body, and tells whether it ended. A client that is cut off while
/// it sends would never see the refusal.
async fn discard_body(mut request: Request<Incoming>) -> bool {
    let waits = request.headers().contains_key(EXPECT);
    let discard = async { while let Some(Ok(_)) = request.body_mut().frame().await {} };
    !waits && tokio::time::timeout(LINGER, discard).await.is_ok()
}

fn admit(
    server: &Server,
    request: &Request<Incoming>,
    route: Option<&Route>,
) -> Result<Rights, Box<Response>> {
    let refuse = |error| Box::new(reply::problem(&error, Default::default()));
    if route.is_some_and(|route| route.scope.is_none()) {
        return Ok(Rights::ALL);
    }
    guard::check_browser(server, request).map_err(refuse)?;
    let Some(rights) = server.access.rights(guard::bearer(request.headers())) else {
        // A browser cannot send a token until it has the page, which holds no data.
        return Err(Box::new(if request.uri().path() == "/" {
            reply::page(StatusCode::UNAUTHORIZED)
        } else {
            reply::unauthorized()
        }));
    };
    route
        .and_then(|route| route.scope)
        .map_or(Ok(()), |scope| rights.require(scope))
        .map_err(refuse)?;
    Ok(rights)
}
