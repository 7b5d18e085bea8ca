//! Keeping the rules as the master has them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use nearcopy_core::Result;
use nearcopy_core::backend::{FollowerCapability, GatewayCapability, Grants, blocking};
use parking_lot::{Mutex, RwLock};
use quick_cache::sync::Cache;

use super::Rules;
use crate::rounds::Rounds;
use crate::types::Zone;

const INTERVAL: Duration = Duration::from_millis(400);
/// While the master is up, rules that have not been checked for this long do not count.
const MAX_AGE: Duration = Duration::from_secs(2);
const MAX_ROLES: usize = 1000;
const MAX_ZONES: usize = 1000;

struct Reading {
    rules: Arc<Rules>,
    fingerprint: String,
    /// When the master was last asked, and still had that fingerprint.
    checked: Instant,
}

pub(crate) struct Rulebook {
    gateway: Arc<dyn GatewayCapability>,
    /// Each round checks the rules, and reads them again if need be.
    pub(crate) rounds: Rounds,
    reading: RwLock<Option<Reading>>,
    /// The roles whose grants are kept ready for an outage.
    roles: Mutex<HashSet<String>>,
    zones: Cache<String, Arc<Zone>>,
}

impl Rulebook {
    pub(crate) fn new(gateway: Arc<dyn GatewayCapability>) -> Self {
        let (rounds, reading, roles) = Default::default();
        Self { gateway, rounds, reading, roles, zones: Cache::new(MAX_ZONES) }
    }

    /// The last that were read. They are outdated while a round is owed.
    pub(crate) fn rules(&self) -> Option<Arc<Rules>> {
        self.reading.read().as_ref().map(|reading| reading.rules.clone())
    }

    /// The number of those, and whether they have been checked lately.
    pub(crate) fn standing(&self, now: Instant) -> Option<(u64, bool)> {
        let reading = self.reading.read();
        reading.as_ref().map(|reading| (reading.rules.number, now < reading.checked + MAX_AGE))
    }

    /// `on_change` hears of new rules.
    pub(crate) async fn keep(
        &self,
        follower: &dyn FollowerCapability,
        on_change: impl Fn(&Rules) + Sync,
    ) {
        let tick = async {
            loop {
                self.rounds.ticket();
                tokio::time::sleep(INTERVAL).await;
            }
        };
        tokio::join!(tick, self.rounds.work(|| self.check(follower, &on_change)));
    }

    async fn check(
        &self,
        follower: &dyn FollowerCapability,
        on_change: &impl Fn(&Rules),
    ) -> Result<()> {
        let checked = Instant::now();
        let fingerprint = self.gateway.fingerprint().await?;
        let number = match &mut *self.reading.write() {
            Some(reading) if reading.fingerprint == fingerprint => {
                reading.checked = checked;
                return Ok(());
            }
            reading => reading.as_ref().map_or(1, |reading| reading.rules.number + 1),
        };
        // Only a later round can tell that nothing has changed again while this one read.
        self.rounds.owe(self.rounds.ticket());

        let definitions = self.gateway.definitions().await.inspect_err(|error| {
            if !error.is_retryable() {
                tracing::warn!(%error, "cannot read the definitions, so all reads go to the master");
            }
        })?;
        follower.review().await?;
        let rules = Arc::new(blocking(move || Ok(Rules::new(number, definitions))).await?);

        // A role may log in meanwhile, and read its grants into the rules that are about to go.
        loop {
            let missing = {
                let roles = self.roles.lock();
                let is_missing = |role: &&String| Self::known_grants(&rules, role).is_none();
                let Some(role) = roles.iter().find(is_missing) else {
                    on_change(&rules);
                    *self.reading.write() = Some(Reading { rules, fingerprint, checked });
                    return Ok(());
                };
                role.clone()
            };
            self.read_grants(&rules, &missing).await?;
        }
    }

    /// Those that are known already.
    pub(crate) fn known_grants(rules: &Rules, role: &str) -> Option<Arc<Grants>> {
        rules.grants.lock().get(role).cloned()
    }

    /// Has the grants of `role` read with all later rules.
    pub(crate) fn watch(&self, role: &str) {
        let mut roles = self.roles.lock();
        if !roles.contains(role) {
            if roles.len() == MAX_ROLES {
                roles.clear();
            }
            roles.insert(role.into());
        }
    }

    pub(crate) async fn read_grants(&self, rules: &Rules, role: &str) -> Result<()> {
        if Self::known_grants(rules, role).is_none() {
            let grants = Arc::new(self.gateway.grants(role).await?);
            let mut known = rules.grants.lock();
            if known.len() >= 2 * MAX_ROLES {
                known.clear();
            }
            known.insert(role.into(), grants);
        }
        Ok(())
    }

    pub(crate) fn known_zone(&self, name: &str) -> Option<Arc<Zone>> {
        match name {
            "UTC" | "Etc/UTC" | "GMT" => Some(Zone::utc().into()),
            _ => self.zones.get(name),
        }
    }

    pub(crate) async fn read_zone(&self, name: &str) -> Result<()> {
        if self.known_zone(name).is_none() {
            let read =
                async { Ok(Arc::new(Zone::new(self.gateway.zone(name, Zone::SPAN).await?))) };
            return self.zones.get_or_insert_async(name, read).await.map(drop);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::sync::Weak;

    use async_trait::async_trait;
    use nearcopy_core::backend::{Admission, Currency, Definitions, Guest, ZoneOffset};

    use super::*;

    /// The role `late` logs in whenever grants are being read from it.
    struct Master(Weak<Rulebook>);

    #[async_trait]
    impl GatewayCapability for Master {
        async fn grants(&self, _: &str) -> Result<Grants> {
            self.0.upgrade().unwrap().watch("late");
            Ok(Grants::default())
        }
        async fn fingerprint(&self) -> Result<String> {
            Ok(String::new())
        }
        async fn definitions(&self) -> Result<Definitions> {
            Ok(Definitions::default())
        }
        fn database(&self) -> &str {
            unreachable!()
        }
        async fn log_in(&self, _: Guest<'_>) -> Result<Admission> {
            unreachable!()
        }
        async fn cancel(&self, _: &[u8]) -> Result<()> {
            unreachable!()
        }
        async fn is_reachable(&self) -> bool {
            unreachable!()
        }
        fn profile_query(&self) -> &'static str {
            unreachable!()
        }
        async fn zone(&self, _: &str, _: Range<i64>) -> Result<Vec<ZoneOffset>> {
            unreachable!()
        }
    }

    #[async_trait]
    impl FollowerCapability for Master {
        async fn review(&self) -> Result<()> {
            Ok(())
        }
        fn is_master_down(&self) -> bool {
            unreachable!()
        }
        fn round_trip(&self) -> Duration {
            unreachable!()
        }
        fn currency(&self, _: &str) -> Currency {
            unreachable!()
        }
        fn upsets(&self) -> u64 {
            unreachable!()
        }
        async fn catch_up(&self) -> Result<()> {
            unreachable!()
        }
    }

    #[tokio::test]
    async fn new_rules_have_the_grants_of_a_role_that_came_while_they_were_read() {
        let book = Arc::new_cyclic(|book| Rulebook::new(Arc::new(Master(book.clone()))));
        book.watch("early");
        book.check(&Master(Weak::new()), &|_| {}).await.unwrap();

        let rules = book.rules().unwrap();
        for role in ["early", "late"] {
            assert!(Rulebook::known_grants(&rules, role).is_some(), "{role}");
        }
    }
}
