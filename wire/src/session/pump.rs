//! Moving bytes between the client and the master, without either being able to fill memory.

use std::future::poll_fn;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use nearcopy_core::backend::Pace;

use super::login;
use super::owed::{Audience, Expected, Private, Step};
use super::state::{Break, Flow, Session};
use crate::protocol::reply::{self, code};
use crate::protocol::request::{FLUSH, TERMINATE};
use crate::protocol::{Malformed, Peer};

impl Session<'_> {
    /// Serves the client until the session ends.
    pub(super) async fn run(mut self) {
        let last_error = loop {
            let mut outcome = self.step().await;
            if let Err(Break::MasterLost(last_error)) = outcome {
                outcome = Box::pin(self.lose_master(last_error)).await;
            }
            match outcome {
                Ok(()) => {}
                Err(Break::End(last_error) | Break::MasterLost(last_error)) => break last_error,
            }
        };

        // The client must not hear of a commit that other sessions may not see.
        let is_cut_short =
            self.master.as_ref().is_some_and(|master| master.framer.is_within_message());
        let may_speak = self.unsettled.is_empty() && !is_cut_short;
        if let Some(master) = self.master.take().filter(|_| !self.client.framer.is_within_message())
        {
            login::refuse(master, TERMINATE).await;
        }
        if may_speak {
            login::refuse(self.client, &last_error.unwrap_or_default()).await;
        }
    }

    async fn step(&mut self) -> Flow {
        self.take_replies()?;
        if self.relay.as_ref().is_some_and(|relay| relay.is_over) {
            return self.end_relay().await;
        }
        if !self.unsettled.is_empty() {
            return self.settle().await;
        }
        if !self.takes_requests() {
            return self.wait(false).await;
        }

        if let Some(piece) = self.client.framer.next_piece() {
            let is_passed = self.relay.as_ref().is_some_and(|relay| relay.passes_pieces);
            self.master.iter_mut().filter(|_| is_passed).for_each(|master| master.send(&piece));
            return Ok(());
        }
        match self.client.framer.next_frame() {
            Ok(Some(frame)) => self.request(frame).await,
            Ok(None) => self.wait(true).await,
            Err(Malformed(fault)) => Err(violation(fault)),
        }
    }

    fn takes_requests(&self) -> bool {
        let Some(master) = &self.master else { return !self.client.is_congested() };
        match &self.relay {
            Some(relay) => {
                let is_within_message = self.client.framer.is_within_message();
                !master.is_congested()
                    && (is_within_message || relay.takes_requests(&self.expected))
            }
            None => !self.client.is_congested() && !master.framer.is_within_message(),
        }
    }

    /// Waits until there is something new to work on.
    async fn wait(&mut self, wants_requests: bool) -> Flow {
        // The sessions that were woken together all work first, since a send may hand the core to its receiver.
        let is_sending =
            self.client.has_output() || self.master.as_ref().is_some_and(Peer::has_output);
        let mut has_let_others_go = !is_sending;
        poll_fn(|context| {
            if !std::mem::replace(&mut has_let_others_go, true) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.poll_progress(context, wants_requests)
        })
        .await
    }

    fn poll_progress(&mut self, context: &mut Context<'_>, wants_requests: bool) -> Poll<Flow> {
        let gone = |_| Break::End(None);
        let lost = |_| Break::MasterLost(None);
        let is_holding = !self.unsettled.is_empty();
        let mut has_progressed = false;

        if self.client.has_output() && !is_holding {
            let was_congested = self.client.is_congested();
            has_progressed |=
                self.client.poll_flush(context).map_err(gone)?.is_ready() && was_congested;
        }
        if let Some(master) = &mut self.master {
            if master.has_output() {
                let was_congested = master.is_congested();
                // A master that has stopped reading may still have sent its reason.
                has_progressed |=
                    matches!(master.poll_flush(context), Poll::Ready(Ok(()))) && was_congested;
            }
            if !has_progressed && (is_holding || !self.client.is_congested()) {
                has_progressed = master.poll_receive(context).map_err(lost)?.is_ready();
            }
        }
        // A client that leaves while it waits is noticed too, unless it has sent much ahead.
        if !has_progressed && (wants_requests || self.client.framer.input.is_empty()) {
            has_progressed = self.client.poll_receive(context).map_err(gone)?.is_ready();
        }
        if has_progressed {
            return Poll::Ready(Ok(()));
        }

        self.registration.handle.waker.register(context.waker());
        if self.master.is_some() && self.shared.outage.is_silent() {
            return Poll::Ready(Err(Break::MasterLost(None)));
        }
        if self.shared.is_stopping.load(SeqCst)
            && wants_requests
            && self.relay.is_none()
            && self.status == reply::Status::Idle
        {
            let error =
                reply::fatal(code::SHUTDOWN, "terminating connection because nearcopy is stopping");
            return Poll::Ready(Err(Break::End(Some(error))));
        }
        Poll::Pending
    }

    /// Waits for all replies that the master owes.
    pub(super) async fn drain(&mut self) -> Flow {
        if !self.expected.back().is_none_or(|last| last.step.ends_with_ready()) {
            self.upstream()?.send(FLUSH);
        }
        loop {
            self.take_replies()?;
            if self.expected.is_empty() {
                return Ok(());
            }
            self.wait(false).await?;
        }
    }

    /// Sends messages that end with a Query or a Sync, and of whose replies the client hears nothing.
    pub(super) async fn ask(&mut self, request: &[u8]) -> Flow<Private> {
        self.upstream()?.send(request);
        self.statements.is_unnamed_shared = false;
        self.expected.push_back(Expected::new(Step::Query, Audience::Front));
        self.drain().await?;
        Ok(std::mem::take(&mut self.private))
    }

    /// Sends what is for the client, if that is much.
    pub(super) async fn relieve(&mut self, pace: Option<&mut Pace>) -> Flow {
        if self.client.is_congested() {
            if !self.unsettled.is_empty() {
                self.settle().await?;
            }
            let flushed = match pace {
                Some(pace) => self.client.flush_at(pace).await,
                None => self.client.flush().await,
            };
            flushed.map_err(|_| Break::End(None))?;
        }
        Ok(())
    }

    pub(super) fn upstream(&mut self) -> Flow<&mut Peer> {
        self.master.as_mut().ok_or(Break::MasterLost(None))
    }
}

pub(super) fn violation(fault: &str) -> Break {
    Break::End(Some(reply::fatal(code::PROTOCOL_VIOLATION, fault)))
}
