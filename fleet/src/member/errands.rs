//! What a member's copy asks of the relay.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{Errand, random};
use nearcopy_core::capability::FleetMember;
use nearcopy_core::{ErrorKind, Key, Result, Rows, Table, Written};
use parking_lot::Mutex;

use super::snapshot;
use crate::broker::{Unanswered, unavailable};
use crate::format::{self, Answer, Ask};
use crate::seat::Seat;

/// Callers have their own limits. This ends the wait for an answer that was lost.
const PATIENCE: Duration = Duration::from_secs(30);
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(3600);
/// How long a member may take to notice that its relay is gone.
const NOTICE: Duration = Duration::from_secs(2);
const ROSTER_WAIT: Duration = Duration::from_secs(1);

/// Asks the relay that this member is attached to, for as long as it is.
pub(crate) async fn ask_relay(seat: &Seat, ask: &Ask) -> Result<Answer> {
    let gone = || unavailable("the fleet has no relay");
    let term = seat.view.borrow().attached_to.ok_or_else(gone)?;
    let limit = if let Ask::Snapshot { .. } = ask { SNAPSHOT_PATIENCE } else { PATIENCE };
    let mut view = seat.view.subscribe();
    let detached = async { drop(view.wait_for(|view| view.attached_to != Some(term)).await) };
    let asked = async {
        let answer = seat.broker.ask(term, ask, limit).await;
        // Once this member has noticed that too, its caller can go to the master by itself.
        if matches!(answer, Err(Unanswered::Nobody)) || !seat.broker.is_up() {
            tokio::time::sleep(NOTICE).await;
        }
        answer
    };
    tokio::select! {
        answer = asked => Ok(answer?),
        () = detached => Err(gone()),
    }
}

/// The same, and waits until the log has brought the outcome.
async fn have_done(seat: &Seat, ask: &Ask) -> Result<()> {
    match ask_relay(seat, ask).await? {
        Answer::Place(place) => seat.await_place(place).await,
        _ => Err(format::damaged("it answers another question")),
    }
}

/// With no relay, the master itself is asked.
pub(crate) async fn review(seat: &Seat) -> Result<()> {
    match have_done(seat, &Ask::Review).await {
        // A program may have declared an index since the tables were taken.
        Ok(()) => seat.adopt(None).await,
        Err(error) if seat.view.borrow().attached_to.is_some() => Err(error),
        Err(_) => {
            seat.view.send_modify(|view| view.has_own_catalog = true);
            seat.master.catalog.refresh().await.map(drop)
        }
    }
}

pub(crate) async fn relays_rows(seat: &Arc<Seat>, table: &Table) -> Result<Rows> {
    have_done(seat, &Ask::Snapshot { table: table.name.clone(), damaged: None }).await?;
    let listed = snapshot::Listing::of(seat, table);
    let changed = || ErrorKind::SchemaChanged.because("its copy is about to be made again");
    let pages = listed.ok_or_else(changed)?.pages(seat).await?;
    Ok(pages.map_ok(|page| stream::iter(page).map(Ok)).try_flatten().boxed())
}

pub(crate) async fn roster(seat: &Seat) -> Vec<FleetMember> {
    let own_term = seat.in_office.lock().as_ref().map(|term| term.term);
    let attached_to = seat.view.borrow().attached_to;
    if let Some(term) = own_term.or(attached_to)
        && let Ok(Answer::Members(members)) =
            seat.broker.ask(term, &Ask::Members, ROSTER_WAIT).await
    {
        return members;
    }
    vec![seat.describe()]
}

struct Pending {
    repairs: bool,
    /// Those of the request that is under way.
    rows: Vec<(String, Key)>,
    /// None if some rows could not be compared, since the copy was ahead of them.
    differed: Option<Vec<Written>>,
}

/// The errands about rows whose outcome the log has yet to bring.
#[derive(Default)]
pub(crate) struct Errands(Mutex<HashMap<u64, Pending>>);

impl Errands {
    pub(crate) async fn settle(
        &self,
        seat: &Seat,
        mut rows: Vec<(String, Key)>,
        errand: Errand,
    ) -> Result<Vec<Written>> {
        struct Registered<'a>(&'a Errands, u64);
        impl Drop for Registered<'_> {
            fn drop(&mut self) {
                self.0.0.lock().remove(&self.1);
            }
        }

        let ask = random();
        let pending = Pending {
            repairs: errand != Errand::Compare,
            rows: Vec::new(),
            differed: Some(Vec::new()),
        };
        self.0.lock().insert(ask, pending);
        let _registered = Registered(self, ask);

        while !rows.is_empty() {
            let rest = rows.split_off(fitting(&rows, seat.broker.room())?);
            self.0.lock().entry(ask).and_modify(|pending| pending.rows.clone_from(&rows));
            have_done(seat, &Ask::Settle { ask, errand, rows }).await?;
            rows = rest;
        }

        let differed = self.0.lock().remove(&ask).and_then(|pending| pending.differed);
        match (differed, errand) {
            (Some(differed), _) => Ok(differed),
            (None, Errand::Refresh | Errand::RefreshTogether) => Ok(Vec::new()),
            (None, _) => Err(unavailable("this member is catching up with the log; try again")),
        }
    }

    /// Whether the rows for `ask` are to be repaired, if this member waits for them.
    pub(super) fn repairs(&self, ask: u64) -> Option<bool> {
        self.0.lock().get(&ask).map(|pending| pending.repairs)
    }

    /// The rows at these places of the request.
    pub(super) fn rows(&self, ask: u64, places: &[u32]) -> Vec<(String, Key)> {
        let errands = self.0.lock();
        let row = |at: &u32| errands.get(&ask)?.rows.get(*at as usize).cloned();
        places.iter().filter_map(row).collect()
    }

    pub(super) fn found(&self, ask: u64, differed: Option<Vec<Written>>) {
        if let Some(pending) = self.0.lock().get_mut(&ask) {
            let both = pending.differed.take().zip(differed);
            pending.differed = both.map(|(before, now)| [before, now].concat());
        }
    }
}

/// How many of `rows`, from the first on, go into one request.
fn fitting(rows: &[(String, Key)], room: usize) -> Result<usize> {
    let mut count = rows.len();
    while count > 1 && format::encode(&&rows[..count])?.len() > room {
        count /= 2;
    }
    Ok(count)
}
