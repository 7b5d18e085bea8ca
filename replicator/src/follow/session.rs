//! Connections of the change feed, each from its opening to its failure.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::{FutureExt, StreamExt};
use nearcopy_core::backend::{ChangeFeedCapability, Feed, FeedEvent};
use nearcopy_core::capability::Position;
use nearcopy_core::{ErrorKind, Result};
use tokio::time::Instant;

use super::assembler::{Assembler, Output};
use super::heartbeat::{Silence, acknowledge, beat};
use super::impasse::{Ending, Impasse};
use super::step::Step;
use crate::backoff::Backoff;
use crate::parts::Parts;
use crate::progress::Place;
use crate::tables::{Check, Record};

/// A session that fails sooner than this does not count as a recovery.
const STEADY: Duration = Duration::from_secs(3);
/// After this many failures the feed is not coming straight back, so resyncs must catch up.
const FAILURES_BEFORE_RESYNC: u64 = 3;

pub(crate) async fn follow(parts: Arc<Parts>, feed: Arc<dyn ChangeFeedCapability>) {
    let mut backoff = Backoff::new();
    let mut failures = 0;
    let mut impasse = Impasse::default();
    loop {
        parts.link.await_up().await;
        let before = headway(&parts);
        let mut is_unreadable = false;
        if parts.progress.await_prepared().await {
            let began = Instant::now();
            let Err(error) = parts.link.guard(run_session(&parts, &*feed)).await;
            if parts.progress.is_live() && began.elapsed() > STEADY {
                backoff = Backoff::new();
                failures = 0;
            }
            parts.writer.close_feed().await;
            parts.progress.failed(&error);
            is_unreadable = error.kind() == ErrorKind::Internal;
        }

        failures += 1;
        if failures == FAILURES_BEFORE_RESYNC {
            resync_followed(&parts);
        }

        let ending = match is_unreadable {
            true => Ending::Unreadable,
            false if headway(&parts) == before => Ending::Fruitless,
            false => Ending::Further,
        };
        if impasse.is_reached(ending, Instant::now()) {
            give_up(&parts, &*feed, &mut impasse).await;
        }
        backoff.wait().await;
        if !parts.link.is_up() {
            impasse.excuse();
        }
    }
}

/// One of the two moves whenever the feed does, even on a master that nobody writes to.
fn headway(parts: &Parts) -> (Option<Position>, Option<SystemTime>) {
    (parts.progress.applied().map(|applied| applied.at.position), parts.progress.as_of())
}

async fn give_up(parts: &Parts, feed: &dyn ChangeFeedCapability, impasse: &mut Impasse) {
    match parts.link.guard(feed.give_up()).await {
        Ok(false) => {}
        Ok(true) => {
            let pause = impasse.pause(Instant::now());
            tracing::warn!(
                ?pause,
                "the feed gets no further, so its slot is given up for a new one"
            );
            if !pause.is_zero() {
                resync_followed(parts);
                tokio::time::sleep(pause).await;
            }
        }
        Err(error) => {
            tracing::warn!(%error, "the feed gets no further, and cannot give up its slot")
        }
    }
}

fn resync_followed(parts: &Parts) {
    parts.tables.update_all(|record| {
        if record.is_followed() {
            record.check = Check::Due;
        }
    });
}

async fn run_session(parts: &Parts, feed: &dyn ChangeFeedCapability) -> Result<Infallible> {
    let identity = parts.link.identity();
    let from = parts.progress.applied().filter(|applied| applied.identity == identity);
    let from = from.map(|applied| applied.at);
    let opened = feed.open(from).await?;

    let resumed = from.filter(|from| from.is_same_place(&opened.start));
    match resumed {
        None if parts.tables.any(Record::is_followed) => {
            tracing::warn!("the change feed has a gap; copying the followed tables again");
            suspect_followed(parts, "the log has a gap, or is of another history");
        }
        // The log vouches only for what it has delivered. A restore may have undone the rest.
        Some(from) if from.run != opened.start.run && parts.order.lock().lead.exists() => {
            suspect_followed(parts, "the master has restarted since it was last read directly");
        }
        _ => {}
    }

    let start = Place { identity: identity.clone(), at: opened.start, in_log: None };
    parts.writer.open_feed(start, resumed.is_none()).await?;
    tracing::info!("following the master's change feed");
    parts.tables.reviews.request();

    // Whatever was read from the master while the feed was down is from before now.
    if parts.order.lock().lead.exists() {
        let barrier = feed.barrier().await?;
        parts.order.lock().lead.extend(barrier);
    }

    let silence = Silence::default();
    tokio::select! {
        biased;
        ended = beat(parts, feed, &identity, &silence) => ended,
        ended = acknowledge(parts, feed) => ended,
        ended = consume(parts, opened, &silence) => ended,
    }
}

fn suspect_followed(parts: &Parts, reason: &'static str) {
    let followed = parts.tables.names(Record::is_followed);
    followed.iter().for_each(|table| parts.tables.suspect(table, reason));
}

async fn consume(parts: &Parts, mut feed: Feed, silence: &Silence) -> Result<Infallible> {
    let mut assembler = Assembler::new(feed.start, parts.options.limits);
    let mut step = Step::new(parts);
    let mut gathered = None;
    loop {
        let output = match gathered.take() {
            Some(output) => output?,
            None => next_output(&mut feed, &mut assembler, silence).await?,
        };

        // While the store is at work on one output, the log is decoded as far as the next.
        let mut advancing = std::pin::pin!(advance(parts, step, output));
        step = tokio::select! {
            biased;
            step = &mut advancing => step?,
            output = gather(&mut feed, &mut assembler) => {
                gathered = Some(output);
                advancing.await?
            }
        };
    }
}

/// Takes in events until the assembler is full. If it is dropped before that, none is lost.
async fn gather(feed: &mut Feed, assembler: &mut Assembler) -> Result<Output> {
    loop {
        if let Some(output) = assembler.push(feed.events.next().await.unwrap_or_else(ended)?) {
            return Ok(output);
        }
    }
}

/// The same, but transactions are put together only for as long as more are ready.
async fn next_output(
    feed: &mut Feed,
    assembler: &mut Assembler,
    silence: &Silence,
) -> Result<Output> {
    loop {
        if let Some(full) = tokio::task::unconstrained(gather(feed, assembler)).now_or_never() {
            return full;
        }
        if let Some(output) = assembler.flush() {
            return Ok(output);
        }

        *silence.lock() = Some(Instant::now());
        let event = feed.events.next().await;
        *silence.lock() = None;
        if let Some(output) = assembler.push(event.unwrap_or_else(ended)?) {
            return Ok(output);
        }
    }
}

fn ended() -> Result<FeedEvent> {
    Err(ErrorKind::MasterUnavailable.because("the change feed ended"))
}

/// Gives `output` to `step`, and returns the step that takes the next.
async fn advance<'a>(parts: &'a Parts, mut step: Step<'a>, output: Output) -> Result<Step<'a>> {
    tokio::task::coop::consume_budget().await;
    match output {
        Output::Part(chunk) => step.add(chunk).await.map(|()| step),
        Output::Whole(chunk, end) => {
            step.add(chunk).await?;
            loop {
                if let Some(unfinished) = step.end_at(end).await? {
                    return Ok(unfinished);
                }
                // Rows that a step owes do not wait for the next event.
                step = Step::new(parts);
                if !parts.writer.debts.has_rows() {
                    return Ok(step);
                }
            }
        }
    }
}
