//! A session's connection to the master: its beginning, its loss, and making it again.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{Profile, Prompt, detached};

use super::login;
use super::owed::Audience;
use super::replies::changed_statement;
use super::state::{Break, Credentials, Flow, Session};
use super::upstream::{self, Attempt, Upstream};
use crate::memory::Reported;
use crate::protocol::Peer;
use crate::protocol::reply::{self, Status, code};
use crate::protocol::request::{self, SYNC};
use crate::shared::Shared;
use crate::sql::Effects;

/// How long a session waits for what an outage would need of the master, before it goes on without.
const PREPARING: Duration = Duration::from_secs(1);

#[async_trait]
impl Prompt for Credentials {
    async fn password(&self) -> Option<String> {
        self.password.clone()
    }
}

pub(super) fn unavailable() -> Vec<u8> {
    reply::error(code::UNAVAILABLE, "the master cannot be reached, and the copy cannot answer this")
}

fn lost_settings() -> Break {
    Break::End(Some(reply::fatal(
        code::UNAVAILABLE,
        "this session's settings cannot be made again; connect again",
    )))
}

impl<'a> Session<'a> {
    pub(super) async fn online(
        shared: &'a Arc<Shared>,
        client: Peer,
        credentials: Credentials,
        upstream: Upstream,
    ) {
        let mut session = Box::new(Self::new(shared, client, credentials, upstream.key));
        (session.master, session.reported) = (Some(upstream.peer), upstream.reported);
        if shared.rulebook.rules().is_none() {
            shared.rulebook.rounds.wait(shared.rulebook.rounds.ticket(), PREPARING).await;
        }

        if let Err(Break::End(error) | Break::MasterLost(error)) = session.probe().await {
            return login::refuse(session.client, &error.unwrap_or_else(login::not_remembered))
                .await;
        }
        session.keep_standing();
        session.welcome(&upstream.notices).await;
    }

    pub(super) async fn offline(shared: &'a Arc<Shared>, client: Peer, credentials: Credentials) {
        let mut session = Box::new(Self::new(shared, client, credentials, None));
        let Some(standing) = shared.memory.standing(session.setup.fingerprint()) else {
            return login::refuse(session.client, &login::not_remembered()).await;
        };
        session.reported = session.reported_in(&standing);
        session.set_profile(Some((standing.profile.clone(), 0)));
        session.welcome(&[]).await;
    }

    async fn welcome(mut self: Box<Self>, notices: &[u8]) {
        login::put_welcome(
            &mut self.client.output,
            &self.reported,
            &self.registration.key,
            notices,
        );
        Box::pin(self.run()).await;
    }

    /// Reads the session's profile, and what local reads under that need.
    pub(super) async fn probe(&mut self) -> Flow {
        let (book, mut query) = (&self.shared.rulebook, Vec::new());
        let rules = book.rules();
        request::put_query(&mut query, self.shared.gateway.profile_query().as_bytes());
        let answer = self.ask(&query).await?;

        // Without one, as in an encoding that is not UTF-8, all is passed on.
        let profile = serde_json::from_str::<Profile>(&String::from_utf8_lossy(&answer.value))
            .ok()
            .map(Arc::new);
        self.set_profile(
            profile
                .clone()
                .map(|profile| (profile, rules.as_ref().map_or(0, |rules| rules.number))),
        );
        let Some(profile) = profile else { return Ok(()) };

        book.watch(&profile.current_user);
        let shared = self.shared.clone();
        let prepare = async move {
            let book = &shared.rulebook;
            if let Some(rules) = book.rules() {
                book.read_grants(&rules, &profile.current_user).await?;
            }
            book.read_zone(&profile.time_zone).await
        };
        // What takes longer goes on, for later reads.
        if let Ok(Err(error)) = tokio::time::timeout(PREPARING, detached(prepare)).await {
            tracing::debug!(%error, "cannot read a session's grants or time zone, so its reads are passed on");
        }
        Ok(())
    }

    /// Makes a new connection if there is none and the master can be reached. Tells whether there is one.
    pub(super) async fn connect(&mut self) -> Flow<bool> {
        if self.master.is_some() {
            return Ok(true);
        }
        let Credentials { startup, origin, password } = &self.credentials;
        match upstream::attempt(self.shared, startup, *origin, &self.credentials).await {
            Attempt::Admitted(upstream) => self.restore(upstream).await.map(|()| true),
            Attempt::Unreachable => Ok(false),
            Attempt::Refused(error) => {
                if upstream::is_about_login(&error) && password.is_some() {
                    self.shared.logins.refused(&startup.user, password.as_deref()).await;
                }
                Err(Break::End(Some(error)))
            }
        }
    }

    /// Gives a new connection the session's settings and statements.
    async fn restore(&mut self, upstream: Upstream) -> Flow {
        // The master would not take such settings back with the transaction.
        if self.lazy.as_ref().is_some_and(|lazy| lazy.setup_before.is_some()) {
            return Err(lost_settings());
        }
        *self.registration.handle.master_key.lock() = upstream.key;
        self.master = Some(upstream.peer);
        let (told, profile) =
            (std::mem::replace(&mut self.reported, upstream.reported), self.profile.clone());
        let restored = self.repeat_setup().await;

        let now = std::mem::replace(&mut self.reported, told);
        match restored {
            Ok(())
                if profile
                    .as_ref()
                    .zip(self.profile.as_ref())
                    .is_some_and(|(a, b)| a.0.current_user != b.0.current_user) =>
            {
                return Err(lost_settings());
            }
            Ok(()) => self.report(now),
            Err(_) => self.set_profile(profile),
        }
        restored
    }

    async fn repeat_setup(&mut self) -> Flow {
        for step in self.setup.steps.clone() {
            self.private.is_restoring = true;
            if self.ask(&step.request).await?.error.is_some() {
                return Err(lost_settings());
            }
        }
        for (name, statement) in Vec::from_iter(
            self.statements.named().map(|(name, statement)| (name.clone(), statement.clone())),
        ) {
            let answer = self.parse_on_master(&name, &statement.definition).await?;
            if answer.error.is_some()
                || statement
                    .description
                    .get()
                    .is_some_and(|told| !told.has_same_types(&answer.description))
            {
                return Err(Break::End(Some(changed_statement())));
            }
        }
        self.probe().await
    }

    pub(super) async fn parse_on_master(
        &mut self,
        name: &[u8],
        definition: &[u8],
    ) -> Flow<super::owed::Private> {
        let mut messages = Vec::new();
        request::put_parse(&mut messages, name, definition);
        request::put_describe_statement(&mut messages, name);
        messages.extend(SYNC);
        self.ask(&messages).await
    }

    /// Tells the client of each setting that differs in `now`.
    pub(super) fn report(&mut self, now: Reported) {
        for (name, value) in
            now.iter().filter(|(name, value)| self.reported.get(*name) != Some(value))
        {
            reply::put_setting(&mut self.client.output, name, value);
        }
        self.reported = now;
    }

    /// Goes on without the master, if nothing is lost by that.
    pub(super) async fn lose_master(&mut self, last_error: Option<Vec<u8>>) -> Flow {
        if self.master.as_ref().is_some_and(|master| master.framer.is_within_message()) {
            return Err(Break::End(None));
        }
        (self.master, self.private) = Default::default();
        *self.registration.handle.master_key.lock() = None;

        // An administrator ends one session with the same words as all of them.
        let is_dismissed = match last_error.as_deref().map(reply::code_of) {
            None | Some(code::IDLE_TIMEOUT) => false,
            Some(code::SHUTDOWN) => self.shared.gateway.is_reachable().await,
            Some(_) => true,
        };
        if is_dismissed {
            return Err(Break::End(last_error));
        }

        let relay = self.relay.take();
        let is_asked = self
            .expected
            .back()
            .is_some_and(|last| last.step.ends_with_ready() && last.audience == Audience::Client);
        let fatal = |code, message| Err(Break::End(Some(reply::fatal(code, message))));
        let effects = std::mem::take(&mut self.transaction).effects;
        if effects.contains(Effects::WRITES)
            && relay
                .as_ref()
                .is_some_and(|relay| relay.began_idle || relay.effects.contains(Effects::PINS))
        {
            return fatal(
                code::OUTCOME_UNKNOWN,
                "the connection to the master was lost, and the transaction may or may not have committed",
            );
        }

        // A transaction that has only just been begun there is as good as lazy.
        if let Some(lazy) = relay
            .as_ref()
            .filter(|relay| relay.unanswered.is_some())
            .and_then(|relay| relay.lazy.clone())
        {
            (self.lazy, self.status) = (Some(lazy), Status::Idle);
        }
        self.losses += u8::from(relay.is_some() || !self.expected.is_empty());
        let has_changed = effects.intersects(Effects::PINS)
            || (effects.intersects(Effects::BINDING) && self.relay_has_spoken(&relay));
        if !self.is_clean() || has_changed || !self.unsettled.is_empty() || self.losses > 1 {
            return fatal(
                code::UNAVAILABLE,
                "the connection to the master was lost, and with it what this session held there",
            );
        }

        let expected = self.expected.drain(..).collect();
        self.take_back(expected);
        match relay.map(|relay| (relay.unanswered, relay.effects)) {
            None => {}
            Some((Some(messages), _)) => self.client.framer.put_back(&messages),
            Some((None, effects)) => {
                self.seen = if effects.contains(Effects::READS) {
                    self.shared.feed.idle_ticket()
                } else {
                    self.seen
                };
                self.fail(&unavailable());
                if is_asked {
                    self.ready();
                }
            }
        }
        Ok(())
    }

    fn relay_has_spoken(&self, relay: &Option<super::owed::Relay>) -> bool {
        relay.as_ref().is_none_or(|relay| relay.unanswered.is_none())
    }
}
