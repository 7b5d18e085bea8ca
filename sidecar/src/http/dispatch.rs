//! One request's way to its handler: find the route, admit the caller, and answer any error.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Either};
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, EXPECT};
use hyper::{Request, StatusCode};
use nearcopy_config::Scope;
use nearcopy_core::Result;
use tokio::runtime::Handle;
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

use super::call::Call;
use super::context::Context;
use super::reply::{self, Response, ResponseExt};
use super::routes::{self, Route};
use super::{guard, request_log};
use crate::service::Rights;

/// How long the rest of a refused body is read for.
const LINGER: Duration = Duration::from_secs(2);

/// A request is long if its URL and body have more than this. Its filter may then have hundreds of
/// terms, each of which is planned, and tested on hundreds of rows, without a pause.
const LONG: u64 = 1 << 10;

/// Answers a short request on this thread, and a long one in `pool`.
pub(super) async fn respond(
    context: &Arc<Context>,
    pool: &Handle,
    request: Request<Incoming>,
) -> Response {
    let query = request.uri().query().map_or(0, |query| query.len() as u64);
    if request.body().size_hint().upper().is_some_and(|body| body.saturating_add(query) <= LONG) {
        return respond_here(context, request).await;
    }

    let context = context.clone();
    let task = pool.spawn(async move { respond_here(&context, request).await });
    let failed = |error: JoinError| reply::problem(&error.into(), Default::default());
    AbortOnDropHandle::new(task).await.unwrap_or_else(failed)
}

async fn respond_here(context: &Context, mut request: Request<Incoming>) -> Response {
    let began = Instant::now();
    let route = routes::find(request.method(), request.uri().path());
    let (number, found) = route.as_ref().ok().copied().unzip();
    let response = match (admit(context, &request, found), route) {
        (Err(refusal), _) => *refusal,
        (Ok(_), Err(allowed)) => reply::no_route(&allowed),
        (Ok(rights), Ok((_, route))) => {
            handle(route, Call::new(context, rights, route.path, &mut request)).await
        }
    };

    let_others_go_first().await;
    let took = began.elapsed();
    context.metrics.record(number, response.status(), took);
    request_log::record(context, found, request.uri().path(), &response, took);
    if request.body().is_end_stream() || Box::pin(discard_body(request)).await {
        return response;
    }
    response.with(CONNECTION, "close")
}

/// The reply counts against the budget until it is sent.
async fn handle(route: &Route, mut call: Call<'_>) -> Response {
    let result = match route.scope {
        Some(Scope::Read) => read(route, &mut call).await,
        _ => (route.handler)(&mut call).await,
    };
    let mut response = result.unwrap_or_else(|error| {
        let error = call.context.service.overview.error_for(&call.rights, error);
        reply::problem(&error, call.integers())
    });

    if let Either::Left(whole) = response.body_mut() {
        whole.count_on(call.meter);
    }
    response
}

/// Starts over for as long as the answer outgrows the memory that there is room for.
async fn read(route: &Route, call: &mut Call<'_>) -> Result<Response> {
    loop {
        let result = (route.handler)(call).await.and_then(|response| match response.body() {
            Either::Left(whole) => call.meter.keep(whole.len()).map(|()| response),
            Either::Right(_) => Ok(response),
        });
        if !call.meter.is_short() {
            return result;
        }
        drop(result);
        call.meter.make_room().await?;
    }
}

/// Goes to the end of the thread's queue, so that the requests that came together are all answered before
/// any reply is sent. Work of one kind in a row stays in the processor's caches, and a client is woken once
/// for several replies. Unlike tokio's `yield_now`, it takes in no new requests and makes no system call.
async fn let_others_go_first() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Reads what is left of a refused body, and tells whether it ended. A client that is cut off while
/// it sends would never see the refusal.
async fn discard_body(mut request: Request<Incoming>) -> bool {
    let waits = request.headers().contains_key(EXPECT);
    let discard = async { while let Some(Ok(_)) = request.body_mut().frame().await {} };
    !waits && tokio::time::timeout(LINGER, discard).await.is_ok()
}

fn admit(
    context: &Context,
    request: &Request<Incoming>,
    route: Option<&Route>,
) -> Result<Rights, Box<Response>> {
    let refuse = |error| Box::new(reply::problem(&error, Default::default()));
    if route.is_some_and(|route| route.scope.is_none()) {
        return Ok(Rights::ALL);
    }
    guard::check_browser(context, request).map_err(refuse)?;
    let Some(rights) = context.tokens.rights(guard::bearer(request.headers())) else {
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
