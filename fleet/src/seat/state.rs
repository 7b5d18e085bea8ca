//! What this member knows of its fleet now. All of its tasks share it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use nearcopy_core::backend::{
    ChangeFeedCapability, LogPlace, Login, Mirror, SourceCapability, StandInCapability, random,
};
use nearcopy_core::capability::{CatalogCapability, FleetMember, FleetRole, FleetStatus, Position};
use nearcopy_core::{Error, ErrorKind, Repository, RepositoryExt, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::FleetOptions;
use crate::broker::{Broker, unavailable};
use crate::charter::{Memory, Projections};
use crate::format::{Directory, SnapshotInfo};

/// The master's own capabilities.
pub(crate) struct Master {
    pub(crate) repository: Arc<dyn Repository>,
    pub(crate) source: Arc<dyn SourceCapability>,
    pub(crate) feed: Arc<dyn ChangeFeedCapability>,
    pub(crate) catalog: Arc<dyn CatalogCapability>,
    pub(crate) stand_in: Arc<dyn StandInCapability>,
    pub(crate) login: Login,
}

/// What this member's own last probe of the master found.
#[derive(Clone, Default)]
pub(crate) struct Sighting {
    /// Whether one has ended.
    pub(crate) is_tried: bool,
    /// The database that has last answered one.
    pub(crate) identity: Option<String>,
    /// Since when each has been answered, if the last was.
    pub(crate) up_since: Option<Instant>,
    pub(crate) at: Option<Instant>,
}

/// The latest directory, and this member's part of it.
pub(crate) struct Adopted {
    pub(crate) directory: Arc<Directory>,
    pub(crate) projections: Projections,
}

#[derive(Default)]
pub(crate) struct View {
    pub(crate) role: FleetRole,
    pub(crate) error: Option<String>,
    /// The term whose relay this member leaves its reads to, if there is one.
    pub(crate) attached_to: Option<u64>,
    /// How far the copy has applied the log, while it reads that.
    pub(crate) applied: Option<LogPlace>,
    /// Since when the relay has said that it cannot reach the master.
    pub(crate) relay_lacks_master: Option<Instant>,
    /// Whether the catalog was read from the master after the directory's was taken.
    pub(crate) has_own_catalog: bool,
    pub(crate) is_whole: bool,
    pub(crate) retained: Option<u64>,
    pub(crate) is_resigning: bool,
    pub(crate) adopted: Option<Arc<Adopted>>,
    /// The directory's snapshots, without those of tables that were replaced since.
    pub(crate) snapshots: BTreeMap<String, SnapshotInfo>,
}

/// What the feed needs of the term under way.
pub(crate) struct InOffice {
    pub(crate) term: u64,
    /// The master's position as far as the log has it, and as far as the disk has.
    pub(crate) published: Position,
    pub(crate) stored: Position,
    /// Waits until the broker has shown that nobody else is the relay.
    pub(crate) confirm:
        Arc<dyn Fn() -> futures::future::BoxFuture<'static, Result<()>> + Send + Sync>,
}

pub(crate) struct Seat {
    pub(crate) id: u64,
    pub(crate) broker: Arc<Broker>,
    pub(crate) master: Master,
    /// It is weak because the copy holds this layer.
    pub(crate) mirror: OnceLock<std::sync::Weak<dyn Mirror>>,
    pub(crate) view: watch::Sender<View>,
    pub(crate) sighting: watch::Sender<Sighting>,
    pub(crate) in_office: Mutex<Option<InOffice>>,
    pub(super) memory: Mutex<Option<Memory>>,
    /// The names of the tables that the fleet carried when this run first heard of them.
    pub(super) first_carried: OnceLock<BTreeSet<String>>,
    /// Keeps an older directory from replacing a newer one.
    pub(super) adopting: tokio::sync::Mutex<()>,
}

impl Seat {
    pub(crate) fn new(repository: Arc<dyn Repository>, options: FleetOptions) -> Result<Self> {
        let no_log = "a fleet needs a PostgreSQL or MySQL master, whose log it can follow";
        let stand_in: Arc<dyn StandInCapability> = repository.require()?;
        let master = Master {
            source: repository.require()?,
            feed: repository.capability().ok_or_else(|| Error::invalid(no_log))?,
            catalog: repository.require()?,
            login: stand_in.login(),
            stand_in,
            repository,
        };
        Ok(Self {
            id: random(),
            broker: Arc::new(Broker::new(options)?),
            master,
            mirror: OnceLock::new(),
            view: watch::Sender::new(View { is_whole: true, ..View::default() }),
            sighting: watch::Sender::default(),
            in_office: Mutex::default(),
            memory: Mutex::default(),
            first_carried: OnceLock::new(),
            adopting: tokio::sync::Mutex::default(),
        })
    }

    pub(crate) fn options(&self) -> &FleetOptions {
        &self.broker.options
    }

    pub(crate) fn mirror(&self) -> Option<Arc<dyn Mirror>> {
        self.mirror.get()?.upgrade()
    }

    pub(crate) fn adopted(&self) -> Option<Arc<Adopted>> {
        self.view.borrow().adopted.clone()
    }

    /// Waits until the copy has applied the log up to `place`.
    pub(crate) async fn await_place(&self, place: LogPlace) -> Result<()> {
        let is_reached = |view: &View| {
            view.applied.is_some_and(|at| at.term == place.term && at.sequence >= place.sequence)
        };
        let mut view = self.view.subscribe();
        let view =
            view.wait_for(|view| is_reached(view) || view.attached_to != Some(place.term)).await;
        match view.is_ok_and(|view| is_reached(&view)) {
            true => Ok(()),
            false => Err(unavailable("the relay is gone")),
        }
    }

    /// Has the status tell what keeps this member from its work, and logs that once.
    pub(crate) fn report(&self, error: Option<&Error>) {
        let text = error.map(ToString::to_string);
        let is_refused = error.is_some_and(|error| error.kind() == ErrorKind::Forbidden);
        self.view.send_if_modified(|view| {
            if view.error == text {
                return false;
            }
            match (&text, is_refused) {
                (Some(reason), true) => tracing::error!("this member is refused: {reason}"),
                (Some(error), false) => {
                    tracing::warn!("the fleet is in trouble; retrying: {error}")
                }
                (None, _) => {}
            }
            if view.role != FleetRole::Relay {
                view.role = if is_refused { FleetRole::Refused } else { FleetRole::Member };
            }
            view.error = text;
            true
        });
    }

    pub(crate) fn status(&self) -> FleetStatus {
        let view = self.view.borrow();
        let mut status = FleetStatus::default();
        status.name.clone_from(&self.options().name);
        status.member.clone_from(&self.options().member);
        status.role = view.role;
        status.broker_up = self.broker.is_up();
        status.has_relay = view.role == FleetRole::Relay || view.attached_to.is_some();
        status.error.clone_from(&view.error);
        status.retained_bytes = view.retained;
        status
    }

    pub(crate) fn describe(&self) -> FleetMember {
        let mut member = FleetMember::default();
        member.name.clone_from(&self.options().member);
        member.role = self.view.borrow().role;
        member.version = env!("CARGO_PKG_VERSION").to_owned();
        member.lag_seconds = self.mirror().map_or(0.0, |mirror| mirror.lag().as_secs_f64());
        member
    }
}
