//! One term, from the claim to its end.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use nearcopy_core::backend::{LogPoint, Mirror, Term, Waypoint};
use nearcopy_core::capability::{FleetRole, Position};
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;

use super::books::Books;
use super::desk::Desk;
use super::orders::Orders;
use super::publisher::Publisher;
use super::shared::Relay;
use super::snapshots::Snapshots;
use crate::broker::{Appender, Broker, unavailable};
use crate::format::Charter;
use crate::member::Vacancy;
use crate::seat::{InOffice, Seat};

const TICK: Duration = Duration::from_millis(100);

/// Claims `vacancy`, and relays until that can no longer be done, or this member stops.
pub(crate) async fn serve(
    seat: &Arc<Seat>,
    mirror: &Arc<dyn Mirror>,
    vacancy: Vacancy,
) -> Result<()> {
    let broker = &seat.broker;
    let charter = seat.charter().map_or_else(|| first_charter(seat), Ok)?;
    let Some(appender) = claim(broker, &vacancy).await? else {
        tracing::debug!("another member has become the relay first");
        return Ok(());
    };
    let place = appender.last();
    let requests = broker.listen_as_relay(place.term).await?;
    seat.join(&charter, None).await?;

    // A fleet that has never had the slot may be another of the same name, and leaves it alone.
    if mirror.point().is_some_and(|point| point.waypoint != Waypoint::default()) {
        seat.master.feed.displace();
    }

    let continues = vacancy.continues;
    log_start(&**mirror, continues);

    // Before any flow starts, so that it reads the catalog from the master.
    seat.view.send_modify(|view| {
        view.role = FleetRole::Relay;
        view.error = None;
        view.relay_lacks_master = None;
    });
    let (orders, inbox) = Orders::new();
    let served = async {
        let Term { office, entries } = mirror.take_office(place, continues).await?;
        let books = Mutex::new(Books::new(charter, vacancy, place));
        let relay = Relay { seat, office: office.clone(), books, orders };
        *seat.in_office.lock() = Some(in_office(&relay, place.term));

        let point = LogPoint { place, ..mirror.point().unwrap_or_default() };
        let publishing = Publisher::new(&relay, appender, point).run(entries, inbox);
        let ended = tokio::select! {
            ended = publishing => ended.map(|never| match never {}),
            ended = relay.work(&**mirror, requests) => ended,
        };

        *seat.in_office.lock() = None;
        office.leave().await.and(ended)
    };
    let ended = served.await;

    seat.view.send_modify(|view| {
        view.role = FleetRole::Member;
        view.adopted = None;
    });
    ended.map_err(|error| error.context("this member is no longer the relay"))
}

async fn claim(broker: &Arc<Broker>, vacancy: &Vacancy) -> Result<Option<Appender>> {
    match broker.prepare_log().await {
        Err(error) if vacancy.last.sequence > 0 => {
            tracing::warn!(%error, "the log keeps its limits")
        }
        prepared => prepared?,
    }
    Appender::claim(broker.clone(), vacancy.last).await
}

fn log_start(mirror: &dyn Mirror, continues: Option<Waypoint>) {
    match continues {
        Some(_) => tracing::info!("this member is now the relay"),
        None if mirror.point().is_none() => {
            tracing::info!("this member is the fleet's first relay")
        }
        None => tracing::warn!(
            "this member is now the relay, and starts the log anew from its own copy"
        ),
    }
}

fn first_charter(seat: &Seat) -> Result<Charter> {
    let identity = seat.sighting.borrow().identity.clone();
    Ok(Charter {
        identity: identity.ok_or_else(|| unavailable("a first relay needs the master"))?,
        database: seat.master.login.database.clone(),
        user: seat.master.login.user.clone(),
        selection: seat.options().selection.clone(),
    })
}

fn in_office(relay: &Relay<'_>, term: u64) -> InOffice {
    let (office, orders) = (relay.office.clone(), relay.orders.clone());
    let confirm = move || {
        let (office, orders) = (office.clone(), orders.clone());
        async move { office.mark().await.and(orders.confirm().await).map(drop) }.boxed()
    };
    let nothing = Position::default();
    InOffice { term, published: nothing, stored: nothing, confirm: Arc::new(confirm) }
}

impl Relay<'_> {
    /// All but the publishing, which goes on while this winds down.
    async fn work(&self, mirror: &dyn Mirror, requests: async_nats::Subscriber) -> Result<()> {
        // A directory must come after what the start of the term has replaced.
        self.office.mark().await?;

        let snapshots = Snapshots::new(self);
        let mut view = self.seat.view.subscribe();
        let resigning = async { drop(view.wait_for(|view| view.is_resigning).await) };
        tokio::select! {
            ended = Desk::new(self, &snapshots).run(requests) => return ended.map(|never| match never {}),
            ended = self.keep_directory(mirror) => return ended.map(|never| match never {}),
            never = snapshots.run() => match never {},
            () = resigning => {}
        }

        self.office.stop().await;
        self.office.mark().await.map(drop)
    }

    async fn keep_directory(&self, mirror: &dyn Mirror) -> Result<Infallible> {
        loop {
            if mirror.has_failed() {
                return Err(ErrorKind::Storage.because("its store has failed"));
            }
            self.announce_catalog().await?;
            tokio::time::sleep(TICK).await;
        }
    }
}
