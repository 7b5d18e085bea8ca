//! A member's life: following the log, and serving a term as the relay when there is none.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use nearcopy_core::backend::Mirror;
use nearcopy_core::capability::FleetRole;
use nearcopy_core::{ErrorKind, Result};

use crate::member::{Errands, Follower};
use crate::seat::Seat;
use crate::{format, master, relay};

const RETRY: Duration = Duration::from_millis(250);
const AFTER_REFUSAL: Duration = Duration::from_secs(2);
/// How long a stop waits for the relay's last entries to reach the log.
const HANDOVER: Duration = Duration::from_secs(5);

pub(crate) async fn live(seat: &Arc<Seat>, mirror: Arc<dyn Mirror>, errands: &Errands) {
    seat.mirror.get_or_init(|| Arc::downgrade(&mirror));
    let work = async {
        let mut follower = Follower::new(seat, &mirror, errands);
        loop {
            let Err(error) = follow_and_serve(seat, &mirror, &mut follower).await else { continue };
            seat.view.send_modify(|view| view.attached_to = None);
            mirror.detach(&error).await;
            seat.report(Some(&error));
            let is_refused = error.kind() == ErrorKind::Forbidden;
            tokio::time::sleep(if is_refused { AFTER_REFUSAL } else { RETRY }).await;
        }
    };
    tokio::join!(work, answer_roll_calls(seat), master::watch_slot(seat));
}

async fn follow_and_serve(
    seat: &Arc<Seat>,
    mirror: &Arc<dyn Mirror>,
    follower: &mut Follower<'_>,
) -> Result<()> {
    let Some(vacancy) = follower.follow().await? else { return Ok(()) };
    relay::serve(seat, mirror, vacancy).await
}

/// Tells `detach` that a member runs, and a new member what the fleet is while the broker cannot.
async fn answer_roll_calls(seat: &Seat) {
    let mut view = seat.view.subscribe();
    loop {
        // A timeout is the usual way for this wait to end.
        drop(tokio::time::timeout(RETRY, view.changed()).await);
        // One that is refused is no member, and must not keep its fleet from being removed.
        let is_member =
            || seat.charter().is_some() && seat.view.borrow().role != FleetRole::Refused;
        if !is_member() {
            continue;
        }
        // Whatever keeps it from the broker is reported by the rest of its work.
        let Ok(mut calls) = seat.broker.listen_as_member().await else { continue };

        while is_member() {
            let Ok(Some(call)) = tokio::time::timeout(AFTER_REFUSAL, calls.next()).await else {
                continue;
            };
            let answer = async {
                let json = serde_json::to_string(&seat.charter()).map_err(format::damaged)?;
                seat.broker.reply(&call, format::encode(&json)?).await
            };
            if let Err(error) = answer.await {
                tracing::debug!(%error, "cannot answer a roll call");
            }
        }
    }
}

pub(crate) async fn resign(seat: &Seat) {
    seat.view.send_modify(|view| view.is_resigning = true);
    let mut view = seat.view.subscribe();
    let has_left = view.wait_for(|view| view.role != FleetRole::Relay);
    if tokio::time::timeout(HANDOVER, has_left).await.is_err() {
        tracing::warn!(
            "stopping before the fleet's log has all; the next relay reads the rest again"
        );
    }
}
