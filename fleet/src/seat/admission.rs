//! Joining a fleet: holding this member against its charter, and taking its tables.

use std::sync::Arc;

use nearcopy_core::{Catalog, ErrorKind, Result};

use super::state::{Adopted, Seat};
use crate::FleetOptions;
use crate::charter::{Memory, Projection, Projections, Share, require_same_role};
use crate::format::{Charter, Directory};

impl Seat {
    pub(crate) fn charter(&self) -> Option<Charter> {
        self.memory.lock().as_ref().map(|memory| memory.charter.clone())
    }

    /// Takes up what an earlier run knew.
    pub(crate) async fn recall(&self) -> Result<()> {
        let Some(memory) = Memory::load(self.options()).await? else { return Ok(()) };
        let share = Share::of(&memory.own, &memory.charter.selection, None, &self.master.login)?;
        self.take_share(share).await;
        *self.memory.lock() = Some(memory);
        Ok(())
    }

    async fn take_share(&self, share: Share) {
        self.master.stand_in.select(share.selection).await;
        self.view.send_modify(|view| view.is_whole = share.is_whole);
    }

    fn master_place(&self) -> String {
        format!("{}/{}", self.master.login.hosts, self.master.login.database)
    }

    /// Fails with `Forbidden` if this member's master is not the one in `charter`.
    pub(crate) fn require_same_master(&self, charter: &Charter) -> Result<()> {
        let is_same = match &self.sighting.borrow().identity {
            Some(identity) => *identity == charter.identity,
            // Until the master is back, the name is all that there is to go by.
            None => charter.database == self.master.login.database,
        };
        // A URL that has led to the fleet's master follows it through a failover or a restore.
        let found_at = self.memory.lock().as_ref().and_then(|memory| memory.found_at.clone());
        if is_same || found_at == Some(self.master_place()) {
            return Ok(());
        }
        Err(ErrorKind::Forbidden.because(format!(
            "fleet {:?} is a copy of another master (database {:?}); give this one its own --fleet-name, \
             or if it has replaced that one, stop the fleet and run `nearcopy detach`",
            self.options().name,
            charter.database,
        )))
    }

    /// Fails with `Forbidden` unless this member fits the fleet of `charter`.
    pub(crate) fn admit(&self, charter: &Charter, carried: Option<&Catalog>) -> Result<Share> {
        self.require_same_master(charter)?;
        require_same_role(charter, &self.master.login)?;

        let mut own = self.options().selection.clone();
        if let Some(carried) = carried {
            let names = || carried.tables().iter().map(|table| table.name.clone()).collect();
            own = own.having_seen(self.first_carried.get_or_init(names).clone());
        }
        Share::of(&own, &charter.selection, carried, &self.master.login)
    }

    /// Makes `charter` this member's, and keeps it for later runs.
    pub(crate) async fn join(&self, charter: &Charter, carried: Option<&Catalog>) -> Result<()> {
        self.take_share(self.admit(charter, carried)?).await;
        self.remember(charter).await
    }

    /// Keeps that this member's URL leads to the master of `charter`, once that is known.
    pub(crate) async fn remember_master(&self, charter: &Charter) -> Result<()> {
        let is_known = self.memory.lock().as_ref().is_some_and(|memory| memory.found_at.is_some());
        if is_known || self.sighting.borrow().identity.is_none() {
            Ok(())
        } else {
            self.remember(charter).await
        }
    }

    pub(crate) async fn remember(&self, charter: &Charter) -> Result<()> {
        let FleetOptions { name, selection, data, .. } = self.options();
        let before = self.memory.lock().clone();
        let is_found = self.sighting.borrow().identity.as_ref() == Some(&charter.identity);
        let found_before = before.as_ref().and_then(|before| before.found_at.clone());
        let memory = Memory {
            fleet: name.clone(),
            charter: charter.clone(),
            own: selection.clone(),
            found_at: is_found.then(|| self.master_place()).or(found_before),
        };
        if before.as_ref() != Some(&memory) {
            memory.store(data.clone()).await?;
            *self.memory.lock() = Some(memory);
        }
        Ok(())
    }

    /// Takes the tables and snapshots of `directory`, or with none takes the present tables again.
    pub(crate) async fn adopt(&self, directory: Option<Arc<Directory>>) -> Result<()> {
        let _adopting = self.adopting.lock().await;
        let before = self.adopted();
        let snapshots = directory.as_ref().map(|directory| directory.snapshots.clone());
        let is_again = directory.is_none();
        let Some(directory) = directory.or_else(|| Some(before.as_ref()?.directory.clone())) else {
            return Ok(());
        };

        let is_known = |before: &Arc<Adopted>| {
            let Directory { charter, tables, skipped, .. } = &*before.directory;
            !is_again
                && (charter, tables, skipped)
                    == (&directory.charter, &directory.tables, &directory.skipped)
        };
        let projections = match before.filter(is_known) {
            Some(before) => before.projections.clone(),
            None => self.take_tables(&directory).await?,
        };

        let adopted = Some(Arc::new(Adopted { directory, projections }));
        self.view.send_modify(|view| {
            view.adopted = adopted;
            view.snapshots = snapshots.unwrap_or_else(|| std::mem::take(&mut view.snapshots));
        });
        Ok(())
    }

    async fn take_tables(&self, directory: &Directory) -> Result<Projections> {
        let carried = directory.catalog()?;
        self.join(&directory.charter, Some(&carried)).await?;
        let own = self.master.stand_in.adopt(&carried).await?;
        self.view.send_modify(|view| view.has_own_catalog = false);
        if let Some(mirror) = self.mirror() {
            mirror.set_catalog(&directory.charter.identity, own.clone()).await?;
        }
        Ok(Projection::all(directory, &own))
    }
}
