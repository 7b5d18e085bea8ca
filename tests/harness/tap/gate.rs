//! Holding calls at a point until the test lets them go.

use std::sync::Arc;

use futures::FutureExt;
use tokio::sync::watch;

use super::{Point, Tap};
use crate::harness::within_patience;

#[derive(Default)]
struct State {
    is_reached: bool,
    is_open: bool,
}

/// It opens when it is dropped.
#[must_use]
pub(crate) struct Gate(Arc<watch::Sender<State>>);

impl Tap {
    /// Holds every call at the points that are `chosen`.
    pub(crate) fn hold(&self, chosen: impl Fn(Point<'_>) -> bool + Send + Sync + 'static) -> Gate {
        let gate = Gate(Arc::default());
        let state = gate.0.clone();
        self.on(move |point| chosen(point).then(|| wait(state.clone()).map(Ok).boxed()));
        gate
    }
}

async fn wait(state: Arc<watch::Sender<State>>) {
    state.send_modify(|state| state.is_reached = true);
    state.subscribe().wait_for(|state| state.is_open).await.unwrap();
}

impl Gate {
    /// Waits until a call is held.
    pub(crate) async fn reached(&self) {
        let mut state = self.0.subscribe();
        let reached = state.wait_for(|state| state.is_reached);
        within_patience("a call reaches the gate", reached).await.unwrap();
    }

    pub(crate) fn open(&self) {
        self.0.send_modify(|state| state.is_open = true);
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.open();
    }
}
