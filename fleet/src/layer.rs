//! A fleet as a layer around the master.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{ChangeFeedCapability, Errand, MembershipCapability, Mirror, Probe};
use nearcopy_core::capability::{
    CatalogCapability, CheckCapability, Finding, FleetCapability, FleetMember, FleetRole,
    FleetStatus, Request,
};
use nearcopy_core::{
    Catalog, Key, Repository, Result, Rows, Table, Transaction, TransactionOptions, Written,
    forward_reads,
};

use crate::master::FencedFeed;
use crate::member::Errands;
use crate::seat::Seat;
use crate::{FleetOptions, life, master, member, setup};

/// A master that is shared with the other members of a fleet.
///
/// A replicator over it fills and follows from the broker, and sends only its writes to the master.
#[derive(Clone)]
pub struct Fleet {
    master: Arc<dyn Repository>,
    seat: Arc<Seat>,
    errands: Arc<Errands>,
}

impl Fleet {
    /// A member that has not connected yet. `master` must follow under [`FleetOptions::slot`].
    pub fn new(master: impl Repository, options: FleetOptions) -> Result<Self> {
        let master: Arc<dyn Repository> = Arc::new(master);
        let seat = Arc::new(Seat::new(master.clone(), options)?);
        Ok(Self { master, seat, errands: Arc::default() })
    }

    /// The same, but it fails if the fleet can be reached now, and refuses this member.
    pub async fn join(master: impl Repository, options: FleetOptions) -> Result<Self> {
        let fleet = Self::new(master, options)?;
        setup::introduce(&fleet.seat).await?;
        Ok(fleet)
    }
}

impl std::fmt::Debug for Fleet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Fleet").field(self.seat.options()).finish()
    }
}

forward_reads!(Fleet, master);

#[async_trait]
impl Repository for Fleet {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        self.master.begin(options).await
    }

    fn provide(&self, request: &mut Request) {
        let this = Arc::new(self.clone());
        request
            .offer::<dyn MembershipCapability>(this.clone())
            .offer::<dyn FleetCapability>(this.clone())
            .offer::<dyn CatalogCapability>(this.clone())
            .offer::<dyn CheckCapability>(this)
            .offer::<dyn ChangeFeedCapability>(Arc::new(FencedFeed(self.seat.clone())));
        self.master.provide(request);
    }
}

#[async_trait]
impl MembershipCapability for Fleet {
    async fn run(&self, mirror: Arc<dyn Mirror>) {
        life::live(&self.seat, mirror, &self.errands).await;
    }

    async fn probe(&self) -> Result<Probe> {
        master::probe(&self.seat).await
    }

    async fn resign(&self) {
        life::resign(&self.seat).await;
    }

    async fn settle(&self, rows: Vec<(String, Key)>, errand: Errand) -> Result<Vec<Written>> {
        self.errands.settle(&self.seat, rows, errand).await
    }

    async fn review(&self) -> Result<()> {
        member::review(&self.seat).await
    }

    async fn rows(&self, table: &Table) -> Result<Rows> {
        member::relays_rows(&self.seat, table).await
    }

    fn status(&self) -> FleetStatus {
        self.seat.status()
    }
}

#[async_trait]
impl FleetCapability for Fleet {
    async fn members(&self) -> Vec<FleetMember> {
        member::roster(&self.seat).await
    }
}

#[async_trait]
impl CatalogCapability for Fleet {
    async fn refresh(&self) -> Result<Arc<Catalog>> {
        let is_told = {
            let view = self.seat.view.borrow();
            view.adopted.is_some() && view.role != FleetRole::Relay
        };
        if is_told { Ok(self.master.catalog()) } else { self.seat.master.catalog.refresh().await }
    }
}

#[async_trait]
impl CheckCapability for Fleet {
    async fn check(&self) -> Vec<Finding> {
        setup::check(&self.seat).await
    }

    async fn detach(&self) -> Result<Vec<String>> {
        setup::detach(&self.seat).await
    }
}
