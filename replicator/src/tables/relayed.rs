//! The tables of a fleet: what the relay says of its own, and what a member makes of that.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nearcopy_core::backend::{Shortfall, TableAge};
use nearcopy_core::{Error, ErrorKind};
use tokio::time::Instant;

use super::record::{Failure, Record};
use super::registry::Tables;
use crate::progress::time_before;

/// The relay's word on a table that is not level with its feed.
#[derive(Clone)]
pub(crate) struct Relayed {
    pub(crate) shortfall: Shortfall,
    /// The time up to which the relay's copy has every change.
    pub(crate) as_of: Option<SystemTime>,
    pub(crate) reason: Option<String>,
}

impl Record {
    /// Why this copy, as a relay's, is not level.
    fn shortfall(&self) -> Option<Shortfall> {
        if self.shows_feed_position() {
            None
        } else if !self.is_followed() || self.has_left_the_log() {
            Some(Shortfall::Unfollowed)
        } else if self.is_distrusted() {
            Some(Shortfall::Distrusted)
        } else {
            Some(Shortfall::Owed)
        }
    }
}

impl Tables {
    /// What a relay tells the log of its tables.
    pub(crate) fn shortfalls(&self) -> BTreeMap<String, Shortfall> {
        self.collect(Record::shortfall)
    }

    /// Takes the log's word that these tables are not level. They were until now, if it did not say.
    pub(crate) fn add_shortfalls(&self, shortfalls: &BTreeMap<String, Shortfall>) {
        self.add_shortfalls_as_of(shortfalls, self.progress.as_of());
    }

    /// The same, where those that it did not say so of were level only until `as_of`.
    pub(crate) fn add_shortfalls_as_of(
        &self,
        shortfalls: &BTreeMap<String, Shortfall>,
        as_of: Option<SystemTime>,
    ) {
        for (table, &shortfall) in shortfalls {
            self.update(table, |record| {
                let relayed =
                    record.relayed.get_or_insert(Relayed { shortfall, as_of, reason: None });
                relayed.shortfall = shortfall;
            });
        }
    }

    /// Takes its word that all others are.
    pub(crate) fn keep_shortfalls(&self, shortfalls: &BTreeMap<String, Shortfall>) {
        let mut level = self.names(|record| record.relayed.is_some());
        level.retain(|table| !shortfalls.contains_key(table));
        level.iter().for_each(|table| _ = self.update(table, |record| record.relayed = None));
    }

    /// The time up to which the relay's copy of `table` has every change.
    pub(crate) fn relayed_as_of(&self, table: &str) -> Option<SystemTime> {
        let feed = self.progress.as_of();
        let own = self.read(table, |record| Some(record.relayed.as_ref()?.as_of));
        own.flatten().unwrap_or(feed)
    }

    /// Takes what the relay said of `table` no earlier than `at`.
    pub(crate) fn hear_of(&self, table: &str, said: &TableAge, at: SystemTime) {
        let as_of = said.age.map(|age| time_before(at, age));
        self.update(table, |record| {
            let Some(relayed) = &mut record.relayed else { return };
            relayed.as_of = as_of;
            relayed.reason.clone_from(&said.reason);

            // The feed's time says nothing of a table that resyncs keep, so this must stand alone.
            if let Some(as_of) = as_of.filter(|_| record.is_auditable() && !record.has_age_holds())
            {
                record.advance_to(as_of);
            }
            if said.has_failed {
                let error = relay_has_no_copy(said.reason.as_deref().unwrap_or_default());
                record.failure = Some(Failure { error, at: Instant::now() });
            }
        });
    }
}

fn relay_has_no_copy(reason: &str) -> Error {
    ErrorKind::NotReady.because(format!("the relay has no copy: {reason}"))
}
