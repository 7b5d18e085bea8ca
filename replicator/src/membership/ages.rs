//! Taking the relay's word on ages, which also ends the doubts that a member has of its own.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::{Ages, now};
use parking_lot::Mutex;

use crate::parts::Parts;
use crate::tables::{Check, Evidence, Record};

/// A table that a write may have changed in more rows than could be listed.
struct Doubt {
    /// It is over once the relay's copy is current as of this.
    evidence: Evidence,
    rebuilds: u64,
}

#[derive(Default)]
pub(super) struct Doubts(Mutex<BTreeMap<String, Doubt>>);

impl Doubts {
    pub(super) fn hear(&self, parts: &Parts, at: SystemTime, ages: &Ages) {
        let Parts { tables, progress, .. } = parts;
        ages.tables.iter().for_each(|(table, said)| tables.hear_of(table, said, at));
        progress.hear(at, ages);
        tables.check_ready();

        let mut doubts = self.0.lock();
        doubts.retain(|table, _| tables.is_followed(table));
        let is_over = |table: &String, doubt: &mut Doubt| {
            tables.relayed_as_of(table) >= Some(doubt.evidence.as_of)
        };
        for (table, doubt) in doubts.extract_if(.., is_over) {
            tables.update(&table, |record| {
                record.vouch(doubt.evidence);
                record.rebuilds_done = record.rebuilds_done.max(doubt.rebuilds);
            });
        }

        // Only a resync ends a doubt about the copy itself.
        let is_due = |record: &Record| {
            record.is_followed() && record.check == Check::Due && !record.differs_from_relay
        };
        for table in tables.names(is_due) {
            if doubts.contains_key(&table) {
                continue;
            }
            let doubt = tables.update(&table, |record| {
                record.check = Check::Begun;
                Doubt { evidence: record.gather_evidence(now()), rebuilds: record.rebuilds_asked }
            });
            doubts.extend(doubt.map(|doubt| (table, doubt)));
        }
    }

    /// The tables that the relay must have younger than some age, and that its feed will not see to.
    pub(super) fn wanted(&self, parts: &Parts) -> Vec<(String, Duration)> {
        let mut wanted = parts.writer.floors();
        wanted
            .extend(self.0.lock().iter().map(|(name, doubt)| (name.clone(), doubt.evidence.as_of)));
        wanted.retain(|(table, _)| parts.tables.is(table, |record| record.relayed.is_some()));

        let age = |(table, time)| (table, now().duration_since(time).unwrap_or_default());
        wanted.into_iter().map(age).collect()
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}
