//! Handing a body to the connection a little at a time.
//!
//! The connection copies whatever it is given into a buffer, which it keeps while it is open. So a
//! large body stays here, where it is counted, and is freed with its reply.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use nearcopy_core::{Error, Result};

use crate::service::Meter;

const PORTION: usize = 32 << 10;

/// The next portion of `rest`, unless that is empty.
pub(super) fn next_portion(rest: &mut Bytes) -> Option<Bytes> {
    (!rest.is_empty()).then(|| rest.split_to(rest.len().min(PORTION)))
}

/// A body that is known whole.
pub(super) struct Portions {
    rest: Bytes,
    meter: Option<Meter>,
}

impl Portions {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self { rest: bytes, meter: None }
    }

    pub(super) fn len(&self) -> usize {
        self.rest.len()
    }

    /// Has it count on `meter`, in place of all else, until it is sent.
    pub(super) fn count_on(&mut self, meter: Meter) {
        meter.settle(self.len());
        self.meter = Some(meter);
    }
}

impl Body for Portions {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        Poll::Ready(next_portion(&mut self.rest).map(|portion| Ok(Frame::data(portion))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.len() as u64)
    }
}
