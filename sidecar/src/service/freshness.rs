//! Whether the replica is current enough for a read.

use std::time::Duration;

use nearcopy_core::Result;
use nearcopy_core::capability::{FreshnessCapability, Position};

/// How current the rows of an answer must be.
#[derive(Clone, Copy, Default)]
pub(crate) struct Freshness {
    pub(crate) max_stale: Option<Duration>,
    pub(crate) min_position: Option<Position>,
}

/// The answer to a read, and the age of the oldest table that it came from.
pub(crate) struct Aged<T> {
    pub(crate) value: T,
    pub(crate) age: Duration,
}

pub(super) enum Origin {
    Replica { age: Duration },
    Master,
}

impl Freshness {
    /// What only the master can give.
    pub(super) const MASTER: Self = Self { max_stale: Some(Duration::ZERO), min_position: None };

    /// Where `tables` have to be read. It may wait for the feed before it turns to the master.
    pub(super) async fn origin(
        &self,
        replica: &dyn FreshnessCapability,
        tables: &[&str],
    ) -> Result<Origin> {
        let has_reached = match self.min_position {
            Some(position) => replica.wait_for(position, tables).await?,
            None => true,
        };

        let age = tables.iter().filter_map(|table| replica.age(table)).max().unwrap_or_default();
        let is_recent = self.max_stale.is_none_or(|limit| limit > Duration::ZERO && age <= limit);
        Ok(if has_reached && is_recent { Origin::Replica { age } } else { Origin::Master })
    }
}
