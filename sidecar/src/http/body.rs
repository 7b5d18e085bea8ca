//! Receiving a request's body, within the limits on its size, its pace and the memory of all.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use hyper::body::{Body, Incoming};
use nearcopy_core::{Error, ErrorKind, Result};

use super::context::Context;
use crate::service::Meter;

/// A body is held as bytes, as text, as the parts of that, and as values.
const COPIES: usize = 4;
/// What a value takes once it is parsed, beyond its text.
const PER_VALUE: usize = 128;

/// The memory is claimed as the bytes arrive, so that a mere Content-Length holds none.
pub(super) async fn receive(
    body: &mut Incoming,
    context: &Context,
    meter: &Meter,
) -> Result<Bytes> {
    let limit = context.config.max_body;
    let too_large =
        || ErrorKind::TooLarge.because(format!("a body may have at most {limit}; see max_body"));
    if body.size_hint().lower() > limit.as_u64() {
        return Err(too_large());
    }

    let mut pace = context.pace();
    let mut received = Vec::new();
    loop {
        let frame = poll_fn(|task| match Pin::new(&mut *body).poll_frame(task) {
            Poll::Ready(frame) => Poll::Ready(frame.transpose().map_err(|error| error.to_string())),
            Poll::Pending => pace.poll_overdue(task).map(|error| Err(error.to_string())),
        });
        let cut_short = |cause| Error::invalid(format!("the body was cut short: {cause}"));
        let Some(frame) = frame.await.map_err(cut_short)? else { break };
        let Some(bytes) = frame.data_ref() else { continue };

        let length = received.len() + bytes.len();
        if length as u64 > limit.as_u64() {
            return Err(too_large());
        }
        pace.moved(bytes.len());
        meter.reserve(length).await?;
        received.extend_from_slice(bytes);
    }

    let commas = received.iter().filter(|byte| **byte == b',').count();
    meter.reserve(COPIES * received.len() + PER_VALUE * commas).await?;
    Ok(received.into())
}
