//! All that a session knows.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use nearcopy_core::backend::Profile;

use super::greeting::Origin;
use super::lazy::Lazy;
use super::owed::{Expected, Private, Relay};
use super::portal::Portal;
use super::prepared::Statements;
use super::setup::{Setup, Step};
use crate::memory::Reported;
use crate::plan::Scope;
use crate::protocol::reply::Status;
use crate::protocol::{Peer, Startup};
use crate::registry::Registration;
use crate::rounds::Ticket;
use crate::shared::Shared;
use crate::sql::{Effects, Escapes};
use crate::types::Style;

/// What it takes to log the client in again after an outage.
pub(super) struct Credentials {
    pub(super) startup: Startup,
    pub(super) origin: Origin,
    pub(super) password: Option<String>,
}

/// Why a session cannot simply go on.
pub(super) enum Break {
    /// Its connection to the master is gone, perhaps with a last error.
    MasterLost(Option<Vec<u8>>),
    /// It ends, perhaps with a last error for the client.
    End(Option<Vec<u8>>),
}

pub(super) type Flow<T = ()> = Result<T, Break>;

/// The transaction that the master has, explicit or up to the next Sync.
#[derive(Default)]
pub(super) struct Transaction {
    /// Those of its statements so far.
    pub(super) effects: Effects,
    /// Its settings, which last if it commits.
    pub(super) steps: Vec<Step>,
    /// What the session no longer holds if it does.
    pub(super) releases: Effects,
    pub(super) is_read_only: bool,
    /// Whether it follows one that has committed, with no idle moment between.
    pub(super) follows_commit: bool,
}

/// What a local read is planned and printed by.
pub(super) struct View {
    pub(super) scope: Arc<Scope>,
    pub(super) style: Style,
}

pub(super) struct Session<'a> {
    pub(super) shared: &'a Arc<Shared>,
    pub(super) registration: Registration<'a>,
    pub(super) credentials: Credentials,
    pub(super) client: Peer,
    pub(super) master: Option<Peer>,
    /// How often that has been lost during this request.
    pub(super) losses: u8,

    /// The replies that the master owes, in order.
    pub(super) expected: VecDeque<Expected>,
    pub(super) relay: Option<Relay>,
    /// The replies to what the front has asked for itself.
    pub(super) private: Private,
    /// Whether all up to the next Sync is passed over, after an error.
    pub(super) is_skipping: bool,

    pub(super) lazy: Option<Lazy>,
    /// As the master last told it, and when.
    pub(super) status: Status,
    pub(super) status_since: Instant,
    pub(super) transaction: Transaction,
    /// The effects of what may have committed, while the client must not hear of that yet.
    pub(super) unsettled: Effects,
    /// The copy has all that the master has shown this client once this is served.
    pub(super) seen: Ticket,

    pub(super) statements: Statements,
    pub(super) portals: Vec<Portal>,
    pub(super) reported: Reported,
    pub(super) setup: Setup,
    /// Whether repeating the last step of that would change nothing.
    pub(super) is_as_set_up: bool,
    /// Whether a user's code has run in it, after which its replies may not be those of another.
    pub(super) has_run_code: bool,
    /// What a new connection would lack.
    pub(super) held: Effects,
    /// None while it may have changed. With the number of the rules that it was read under.
    pub(super) profile: Option<(Arc<Profile>, u64)>,
    pub(super) view: Option<Arc<View>>,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        shared: &'a Arc<Shared>,
        client: Peer,
        credentials: Credentials,
        master_key: Option<Vec<u8>>,
    ) -> Self {
        Self {
            shared,
            registration: shared.sessions.register(master_key),
            setup: Setup::new(&credentials.startup),
            credentials,
            client,
            master: None,
            losses: 0,
            expected: VecDeque::new(),
            relay: None,
            private: Private::default(),
            is_skipping: false,
            lazy: None,
            status: Status::Idle,
            status_since: Instant::now(),
            transaction: Transaction::default(),
            unsettled: Effects::empty(),
            seen: Ticket::default(),
            statements: Statements::default(),
            portals: Vec::new(),
            reported: Reported::new(),
            is_as_set_up: false,
            has_run_code: false,
            held: Effects::empty(),
            profile: None,
            view: None,
        }
    }

    /// As the client is to see it.
    pub(super) fn client_status(&self) -> Status {
        match self.lazy {
            None => self.status,
            Some(Lazy { has_failed: false, .. }) => Status::Open,
            Some(Lazy { has_failed: true, .. }) => Status::Failed,
        }
    }

    pub(super) fn escapes(&self) -> Escapes {
        match self.reported.get(&b"standard_conforming_strings"[..]) {
            Some(value) if value == b"off" => Escapes::Backslash,
            _ => Escapes::Standard,
        }
    }

    pub(super) fn set_profile(&mut self, profile: Option<(Arc<Profile>, u64)>) {
        self.profile = profile;
        self.view = None;
    }

    /// Whether a new connection can be made to stand for the one that it has.
    pub(super) fn is_clean(&self) -> bool {
        let has_plain_profile =
            self.profile.as_ref().is_some_and(|(profile, _)| profile.temporary.is_empty());
        self.held.is_empty() && self.status == Status::Idle && has_plain_profile
    }

    /// Tells the client of an error that ends its statement.
    pub(super) fn fail(&mut self, error: &[u8]) {
        self.client.send(error);
        self.is_skipping = true;
        self.lazy.iter_mut().for_each(|lazy| lazy.has_failed = true);
    }

    /// Ends a request with ReadyForQuery.
    pub(super) fn ready(&mut self) {
        let status = self.client_status();
        self.client.send(status.ready());
        (self.is_skipping, self.losses) = (false, 0);
        if status != Status::Open {
            self.portals.clear();
        }
    }

    pub(super) fn portal(&self, name: &[u8]) -> Option<usize> {
        self.portals.iter().position(|portal| portal.name == name)
    }

    pub(super) fn close_portal(&mut self, name: &[u8]) -> bool {
        self.portal(name).map(|at| self.portals.swap_remove(at)).is_some()
    }
}
