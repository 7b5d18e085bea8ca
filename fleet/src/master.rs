//! The calls that do reach the master, and those that a member spares it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{ChangeFeedCapability, Coverage, Feed, Probe, Waypoint};
use nearcopy_core::capability::{FleetRole, Position};
use nearcopy_core::{Catalog, ErrorKind, Result};
use tokio::time::Instant;

use crate::broker::unavailable;
use crate::format::Ask;
use crate::member;
use crate::seat::{Seat, Sighting};

/// A member closes its connections once it has not used them for this long.
const IDLE: Duration = Duration::from_secs(5);
/// How often a member that has no relay to tell it looks whether the master is there.
const UNTOLD_PROBE: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_secs(1);
/// How often the slot is looked at: by the relay or the last one, and by others while there is none.
const SLOT_EVERY: Duration = Duration::from_secs(2);
const OTHERS_SLOT_EVERY: Duration = Duration::from_secs(60);

/// A member takes the relay's word for the master, unless it is using that or has cause for doubt.
pub(crate) async fn probe(seat: &Seat) -> Result<Probe> {
    let (is_relay, is_told, is_doubted) = {
        let view = seat.view.borrow();
        (
            view.role == FleetRole::Relay,
            view.attached_to.is_some(),
            view.relay_lacks_master.is_some(),
        )
    };
    let charter = seat.charter();
    let Sighting { identity, up_since, at, .. } = seat.sighting.borrow().clone();
    let is_known = up_since.is_some()
        && identity.as_ref() == charter.as_ref().map(|charter| &charter.identity)
        && (is_told || at.is_some_and(|at| at.elapsed() < UNTOLD_PROBE));
    let is_idle = !is_relay && !is_doubted && seat.master.stand_in.idle_for() > IDLE;

    let mut probe = Probe::default();
    match identity.filter(|_| is_known && is_idle) {
        Some(identity) => {
            seat.master.stand_in.close_idle();
            probe.identity = identity;
        }
        None => probe = look(seat).await?,
    }

    if let Some(charter) = charter.filter(|charter| !is_relay && charter.identity != probe.identity)
    {
        seat.require_same_master(&charter)?;
        if is_told && !is_doubted {
            let other = "this member reaches another database than the fleet's relay does";
            return Err(ErrorKind::MasterUnavailable.because(other));
        }
    }
    Ok(probe)
}

/// Probes the master itself.
pub(crate) async fn look(seat: &Seat) -> Result<Probe> {
    /// A probe that is dropped has hung.
    struct Attempt<'a>(&'a Seat, Option<String>);

    impl Drop for Attempt<'_> {
        fn drop(&mut self) {
            let found = self.1.take();
            self.0.sighting.send_modify(|sighting| {
                sighting.is_tried = true;
                sighting.at = Some(Instant::now());
                sighting.up_since = sighting.up_since.or(sighting.at).filter(|_| found.is_some());
                sighting.identity = found.or(sighting.identity.take());
            });
        }
    }

    let mut attempt = Attempt(seat, None);
    let probe = seat.master.source.probe().await?;
    attempt.1 = Some(probe.identity.clone());
    Ok(probe)
}

/// Tells how much log the slot holds, and gives it up if that is too much with no relay to read it.
pub(crate) async fn watch_slot(seat: &Seat) {
    let mut looked = Instant::now();
    loop {
        tokio::time::sleep(TICK).await;
        if seat.sighting.borrow().up_since.is_some() {
            seat.master.stand_in.retire().await;
        }

        let status = seat.status();
        let is_relay = status.role == FleetRole::Relay;
        if status.role == FleetRole::Refused || (status.has_relay && !is_relay) {
            seat.view.send_if_modified(|view| view.retained.take().is_some());
            looked = Instant::now();
            continue;
        }
        let was_relay = seat.mirror().is_some_and(|mirror| mirror.relayed_up_to().is_some());
        if looked.elapsed() < if was_relay { SLOT_EVERY } else { OTHERS_SLOT_EVERY } {
            continue;
        }

        looked = Instant::now();
        if let Err(error) = limit_slot(seat, is_relay).await {
            tracing::debug!(%error, "cannot look at the fleet's slot");
        }
    }
}

async fn limit_slot(seat: &Seat, is_relay: bool) -> Result<()> {
    let feed = &seat.master.feed;
    let mut retained = feed.retained().await?;

    // A slot that is being read is not given up, so a member that is only cut off does no harm.
    let is_too_much = retained.is_some_and(|bytes| bytes > seat.options().slot_limit);
    if is_too_much && !is_relay && !seat.status().has_relay && feed.give_up().await? {
        tracing::warn!(
            retained,
            "the fleet has no relay, so its slot is given up; see fleet_slot_limit"
        );
        retained = None;
    }
    seat.view.send_modify(|view| view.retained = retained);
    Ok(())
}

/// The master's feed, which only the relay opens, and only as far as the log has is acknowledged.
pub(crate) struct FencedFeed(pub(crate) Arc<Seat>);

impl FencedFeed {
    fn inner(&self) -> &dyn ChangeFeedCapability {
        &*self.0.master.feed
    }

    /// A relay that was paused must not take the slot from its successor.
    async fn confirm_office(&self) -> Result<()> {
        let confirm = self.0.in_office.lock().as_ref().map(|term| term.confirm.clone());
        confirm.ok_or_else(|| unavailable("this member is not the relay"))?().await
    }
}

/// Lets the master discard what both the log and the relay's disk have.
pub(crate) fn acknowledge(seat: &Seat, published: Option<Position>, stored: Option<Position>) {
    let Some(term) = &mut *seat.in_office.lock() else { return };
    let before = term.published.min(term.stored);
    term.published = published.unwrap_or(term.published);
    term.stored = stored.unwrap_or(term.stored);

    let safe = term.published.min(term.stored);
    if safe != before && safe != Position::default() {
        seat.master.feed.acknowledge(safe);
    }
}

#[async_trait]
impl ChangeFeedCapability for FencedFeed {
    async fn enroll(
        &self,
        catalog: &Catalog,
        enrolled: &BTreeMap<String, u64>,
    ) -> Result<BTreeMap<String, Coverage>> {
        self.inner().enroll(catalog, enrolled).await
    }

    async fn open(&self, from: Option<Waypoint>) -> Result<Feed> {
        // The log then has all of the last session, which may be of another history.
        self.confirm_office().await?;
        if let Some(term) = &mut *self.0.in_office.lock() {
            term.stored = Position::default();
            term.published = Position::default();
        }
        self.inner().open(from).await
    }

    async fn position(&self) -> Result<Position> {
        self.inner().position().await
    }

    async fn barrier(&self) -> Result<Position> {
        self.inner().barrier().await
    }

    async fn conditions(&self) -> Result<String> {
        self.inner().conditions().await
    }

    async fn await_visible(&self) -> Result<()> {
        // Only the relay knows which transactions the master has sent, and may not show yet.
        if self.0.view.borrow().attached_to.is_some() {
            let asked = member::ask_relay(&self.0, &Ask::Visible).await;
            if self.0.view.borrow().attached_to.is_some() {
                return asked.map(drop);
            }
        }
        self.inner().await_visible().await
    }

    fn acknowledge(&self, position: Position) {
        acknowledge(&self.0, None, Some(position));
    }

    async fn is_working(&self) -> Result<bool> {
        self.inner().is_working().await
    }

    async fn give_up(&self) -> Result<bool> {
        self.confirm_office().await?;
        self.inner().give_up().await
    }

    fn logs_cascades(&self) -> bool {
        self.inner().logs_cascades()
    }
}
