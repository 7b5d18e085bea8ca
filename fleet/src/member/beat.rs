//! Keeping in touch with the relay: whether there is one, and how old its copy is.
//!
//! An age is only ever reckoned from when this member asked, by its own clock. So an answer that is
//! late, or is replayed, makes nothing look younger than it is.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::now;
use nearcopy_core::{Error, ErrorKind, Result};
use tokio::sync::watch;
use tokio::time::Instant;

use super::session::Session;
use crate::broker::{Unanswered, unavailable};
use crate::format::{Answer, Ask, Beat, Echo};

/// After this long with no message, writes stop waiting for the relay. It is less than they wait.
const SILENT: Duration = Duration::from_secs(2);
/// A little more than a relay holds a beat back.
const QUIET: Duration = Duration::from_millis(800);
const ECHO_WAIT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(100);
const TICK: Duration = Duration::from_millis(50);
const MAX_WANTED: usize = 1000;

#[derive(Clone)]
struct Heard {
    echo: Echo,
    /// The relay took its ages no earlier than this.
    at: SystemTime,
    received: Instant,
}

/// It ends only if this member no longer fits its fleet.
pub(super) async fn keep_in_touch(session: &Session<'_>) -> Result<Infallible> {
    let heard = watch::Sender::new(None);
    tokio::select! {
        ended = beat(session, &heard) => ended,
        ended = supervise(session, &heard) => ended,
        never = vouch(session, &heard) => match never {},
    }
}

async fn beat(session: &Session<'_>, heard: &watch::Sender<Option<Heard>>) -> Result<Infallible> {
    let Session { seat, mirror, .. } = session;
    loop {
        let term = session.last_read().term;
        let mut wanted = mirror.wanted();
        wanted.truncate(MAX_WANTED);
        let reading = session.reading.lock().iter().cloned().collect();
        let ask = Ask::Beat(Beat { id: seat.id, member: seat.describe(), wanted, reading });

        let (asked, began) = (now(), Instant::now());
        let answer = tokio::select! {
            answer = seat.broker.ask(term, &ask, ECHO_WAIT) => answer,
            // Only a new question can tell whether the relay is still connected.
            () = fall_quiet(session) => continue,
        };
        match answer {
            Ok(Answer::Echo(echo)) => {
                // The relay's clock may run fast, and its time here cannot have been longer.
                let at = asked + echo.held.min(began.elapsed());
                session.deserted.store(0, Relaxed);
                heard.send_replace(Some(Heard { echo, at, received: Instant::now() }));
                continue;
            }
            Err(Unanswered::Nobody) => session.deserted.store(term, Relaxed),
            Err(Unanswered::Failed(error)) if error.kind() == ErrorKind::Forbidden => {
                return Err(error);
            }
            // Whether there is a relay is told by the log.
            Ok(_) | Err(Unanswered::Failed(_)) => {}
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn fall_quiet(session: &Session<'_>) {
    tokio::time::sleep(QUIET).await;
    while session.silence.length() < QUIET / 2 {
        tokio::time::sleep(TICK).await;
    }
}

/// Hands the copy each answer's ages, once it has the log up to where they hold.
async fn vouch(session: &Session<'_>, heard: &watch::Sender<Option<Heard>>) -> Infallible {
    let mut heard = heard.subscribe();
    let mut view = session.seat.view.subscribe();
    loop {
        // Both senders outlive this.
        drop(heard.changed().await);
        let Some(Heard { echo, at, .. }) = heard.borrow_and_update().clone() else { continue };

        let is_past =
            |applied: nearcopy_core::backend::LogPlace| applied.sequence >= echo.place.sequence;
        drop(view.wait_for(|view| view.applied.is_some_and(is_past)).await);
        if view.borrow().applied.is_some_and(|applied| applied.term == echo.place.term) {
            session.mirror.vouch(at, &echo.ages);
        }
    }
}

/// Attaches the copy to a relay that answers, and detaches it from one that is gone.
async fn supervise(
    session: &Session<'_>,
    heard: &watch::Sender<Option<Heard>>,
) -> Result<Infallible> {
    let Session { seat, mirror, .. } = session;
    let mut answers = heard.subscribe();
    let mut untold_since = Instant::now();
    loop {
        // A timeout is the usual way for this wait to end.
        drop(tokio::time::timeout(TICK, answers.changed()).await);
        if let Some(adopted) = seat.adopted() {
            seat.require_same_master(&adopted.directory.charter)?;
            seat.remember_master(&adopted.directory.charter).await?;
        }

        let term = session.last_read().term;
        let last = answers
            .borrow_and_update()
            .as_ref()
            .filter(|it| it.echo.place.term == term)
            .map(|it| (it.received, it.echo.ages.is_master_down));
        seat.view.send_if_modified(|view| {
            let lacks_master = last.is_some_and(|(_, is_master_down)| is_master_down);
            view.relay_lacks_master =
                view.relay_lacks_master.or(Some(Instant::now())).filter(|_| lacks_master);
            false
        });

        let attached_to = seat.view.borrow().attached_to;
        let trouble = match trouble(session, term) {
            None if attached_to == Some(term) => continue,
            None if last.is_some_and(|(received, _)| received > untold_since) => {
                attach(session, term).await.err()
            }
            None if attached_to.is_none() => continue,
            None => Some(unavailable("the fleet has a new relay, which has not answered yet")),
            trouble => trouble,
        };
        if let Some(error) = &trouble {
            untold_since = Instant::now();
            if seat.view.borrow().attached_to.is_some()
                || seat.view.borrow().error != Some(error.to_string())
            {
                mirror.detach(error).await;
                seat.view.send_modify(|view| view.attached_to = None);
            }
        }
        seat.report(trouble.as_ref());
    }
}

fn trouble(session: &Session<'_>, term: u64) -> Option<Error> {
    let Session { seat, mirror, silence, deserted, must_reattach, read, .. } = session;
    let is_at_end = session.last_read().sequence >= session.end && !silence.length().is_zero();
    let cause = if !seat.broker.is_up() {
        "the connection to the broker is lost"
    } else if silence.length() > SILENT || (is_at_end && deserted.load(Relaxed) == term) {
        "the fleet has no relay"
    } else if mirror.is_ahead() && !read.lock().point.standing.is_following {
        // Its step cannot end, so nothing that the relay read for it would arrive.
        "the relay does not follow the master yet, so cannot bring this member's latest writes"
    } else if must_reattach.swap(false, Relaxed) && mirror.is_ahead() {
        "the master's log has another history"
    } else {
        return None;
    };
    Some(unavailable(cause))
}

async fn attach(session: &Session<'_>, term: u64) -> Result<()> {
    let Session { seat, mirror, .. } = session;
    // Its catalog may have been read from the master meanwhile.
    if seat.view.borrow().has_own_catalog {
        seat.adopt(None).await?;
    }
    seat.view.send_modify(|view| view.attached_to = Some(term));
    mirror.attach().await?;
    tracing::info!("following the fleet's relay");
    Ok(())
}
