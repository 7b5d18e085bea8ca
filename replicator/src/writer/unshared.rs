//! The tables in which this copy may have rows that its fleet's log lacks.
//!
//! A member gets such rows by going to the master without the relay, and a relay has them until they
//! are published. Steps of the feed do not count: the master's log can bring those again.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nearcopy_core::Result;
use nearcopy_core::backend::{ReplicaCapability, now};
use parking_lot::Mutex;

use crate::tables::Note;

const PREFIX: &str = "unshared/";
const AS_RELAY: &str = "relay";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    /// They are the master's from some position, so a table that is level there has them too.
    Member,
    /// Only this entry of the journal has them. Until that is added, its number is the greatest.
    Relay { entry: u64 },
}

impl Origin {
    pub(super) const UNTOLD: Self = Self::Relay { entry: u64::MAX };
}

#[derive(Clone, Copy)]
pub(super) struct Mark {
    /// They are no newer than this, so a copy that is current as of then may take its place.
    pub(super) until: SystemTime,
    pub(super) origin: Origin,
}

/// A table's mark changes only under its lock.
#[derive(Default)]
pub(super) struct Unshared(Mutex<BTreeMap<String, Mark>>);

impl Unshared {
    pub(super) fn restore(&self, store: &dyn ReplicaCapability) -> Result<()> {
        for (name, text) in store.notes(PREFIX)? {
            let origin = if text == AS_RELAY { Origin::UNTOLD } else { Origin::Member };
            self.mark(&name[PREFIX.len()..], origin);
        }
        Ok(())
    }

    /// Returns the note to store with the rows.
    pub(super) fn mark(&self, table: &str, origin: Origin) -> Note {
        let mut marks = self.0.lock();
        let is_relays = |mark: &&Mark| origin == Origin::Member && mark.origin != Origin::Member;
        let origin = marks.get(table).filter(is_relays).map_or(origin, |mark| mark.origin);
        marks.insert(table.to_owned(), Mark { until: now(), origin });

        let text = if origin == Origin::Member { "member" } else { AS_RELAY };
        (format!("{PREFIX}{table}"), Some(text.to_owned()))
    }

    pub(super) fn replace(&self, table: &str, origin: Origin) {
        self.0.lock().get_mut(table).into_iter().for_each(|mark| mark.origin = origin);
    }

    /// Returns the note to store.
    pub(super) fn clear(&self, table: &str) -> Note {
        self.0.lock().remove(table);
        Self::removal(table)
    }

    pub(super) fn removal(table: &str) -> Note {
        (format!("{PREFIX}{table}"), None)
    }

    pub(super) fn get(&self, table: &str) -> Option<Mark> {
        self.0.lock().get(table).copied()
    }

    pub(super) fn all(&self) -> BTreeMap<String, Mark> {
        self.0.lock().clone()
    }
}
