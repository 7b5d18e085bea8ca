//! Answering the other members.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use async_nats::{Message, Subscriber};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use nearcopy_core::backend::Errand;
use nearcopy_core::capability::FleetMember;
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::shared::Relay;
use super::snapshots::Snapshots;
use crate::broker::unavailable;
use crate::format::{self, Answer, Ask, Beat, Echo, Reply};

/// More requests than this are turned away, and their members try again or go to the master.
const MAX_UNDER_WAY: usize = 1024;
const MAX_MEMBERS: usize = 20_000;
/// A member that has not been heard from for this long is no longer listed.
const ABSENT: Duration = Duration::from_secs(8);

struct Present {
    member: FleetMember,
    heard: Instant,
    /// Its last beat, until that is answered.
    waiting: Option<Message>,
}

pub(super) struct Desk<'a> {
    relay: &'a Relay<'a>,
    snapshots: &'a Snapshots<'a>,
    members: Mutex<HashMap<u64, Present>>,
    has_newcomer: tokio::sync::Notify,
}

impl<'a> Desk<'a> {
    pub(super) fn new(relay: &'a Relay<'a>, snapshots: &'a Snapshots<'a>) -> Self {
        Self { relay, snapshots, members: Mutex::default(), has_newcomer: Default::default() }
    }

    pub(super) async fn run(self, requests: Subscriber) -> Result<Infallible> {
        tokio::select! {
            ended = self.take_requests(requests) => ended,
            ended = self.echo() => ended,
        }
    }

    async fn take_requests(&self, mut requests: Subscriber) -> Result<Infallible> {
        let mut under_way = FuturesUnordered::new();
        loop {
            let request = tokio::select! {
                Some(()) = under_way.next() => continue,
                request = requests.next() => request.ok_or_else(|| unavailable("its requests have ended"))?,
            };

            let ask = match format::other_format(&request.payload) {
                Some(format) => Err(ErrorKind::Forbidden.because(format::refusal_of(format))),
                None => format::decode(&request.payload),
            };
            match ask {
                Ok(Ask::Beat(beat)) => self.hear(beat, request),
                Ok(ask) if under_way.len() < MAX_UNDER_WAY => {
                    under_way.push(self.answer(ask, request))
                }
                Ok(_) => self.reply(&request, Err(unavailable("it has too many requests"))).await,
                Err(error) => self.reply(&request, Err(error)).await,
            }
        }
    }

    async fn answer(&self, ask: Ask, request: Message) {
        self.reply(&request, self.work_on(ask).await).await;
    }

    async fn work_on(&self, ask: Ask) -> Result<Answer> {
        let Relay { seat, office, .. } = self.relay;
        match ask {
            Ask::Settle { ask, errand, rows } => {
                if let Errand::Refresh | Errand::RefreshTogether = errand {
                    office.refresh(&rows, errand == Errand::RefreshTogether).await?;
                }
                // The member's rows may differ from these even if the master's do not.
                office.restate(ask, &rows).await?;
            }
            Ask::Review => {
                office.review().await?;
                self.relay.announce_catalog().await?;
            }
            Ask::Snapshot { table, damaged } => {
                return self.snapshots.renew(table, damaged).await.map(Answer::Place);
            }
            Ask::Visible => return seat.master.feed.await_visible().await.map(|()| Answer::Done),
            Ask::Directory => {
                self.relay.books.lock().ask_for_directory();
                return Ok(Answer::Done);
            }
            Ask::Members => return Ok(Answer::Members(self.roster())),
            Ask::Beat(_) => return Ok(Answer::Done),
        }
        office.mark().await.map(Answer::Place)
    }

    async fn reply(&self, request: &Message, answer: Result<Answer>) {
        let reply: Reply = answer.map_err(|error| error.to_string());
        let send = async { self.relay.seat.broker.reply(request, format::encode(&reply)?).await };
        if let Err(error) = send.await {
            tracing::debug!(%error, "cannot answer a member");
        }
    }

    fn hear(&self, Beat { id, member, wanted, reading }: Beat, request: Message) {
        self.snapshots.spare(reading);
        wanted.iter().for_each(|(table, age)| self.relay.office.freshen(table, *age));

        let mut members = self.members.lock();
        if !members.contains_key(&id) {
            if members.len() >= MAX_MEMBERS {
                return;
            }
            self.has_newcomer.notify_one();
        }
        members.insert(id, Present { member, heard: Instant::now(), waiting: Some(request) });
    }

    fn roster(&self) -> Vec<FleetMember> {
        let members = self.members.lock();
        let present = members.values().filter(|it| it.heard.elapsed() < ABSENT);
        let mut roster = Vec::from_iter(present.map(|it| it.member.clone()));
        roster.push(self.relay.seat.describe());
        roster.sort_by(|a, b| a.name.cmp(&b.name));
        roster
    }

    /// Answers all beats together after each look at the master, so that they cost it nothing.
    async fn echo(&self) -> Result<Infallible> {
        let office = &self.relay.office;
        loop {
            tokio::select! {
                () = office.await_look() => {}
                () = self.has_newcomer.notified() => {}
            }

            let mut waiting = Vec::new();
            self.members.lock().retain(|_, present| {
                waiting.extend(present.waiting.take().map(|beat| (beat, present.heard.elapsed())));
                present.heard.elapsed() < ABSENT
            });
            if waiting.is_empty() {
                continue;
            }

            let ages = office.ages();
            let place = office.mark().await?;
            for (beat, held) in waiting {
                self.reply(&beat, Ok(Answer::Echo(Echo { held, ages: ages.clone(), place }))).await;
            }
        }
    }
}
