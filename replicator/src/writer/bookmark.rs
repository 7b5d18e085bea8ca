//! The feed's stored position.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nearcopy_core::backend::Waypoint;
use nearcopy_core::capability::Position;
use nearcopy_core::{Result, Table};
use serde::{Deserialize, Serialize};

use super::replica::Writer;
use crate::progress::{InLog, Place};
use crate::tables::{Note, Record, Relayed};

const POSITION: &str = "feed/position";
/// While this note exists, followed tables may have rows from after the stored position.
const AHEAD: &str = "feed/ahead";

#[derive(Serialize, Deserialize)]
struct Bookmark {
    position: u64,
    #[serde(default)]
    landmark: [u64; 2],
    #[serde(default)]
    run: u64,
    identity: String,
    as_of: Option<SystemTime>,
    /// The tables for which `as_of` does not count, each with the time that does.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    behind: BTreeMap<String, Option<SystemTime>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fleet: Option<InLog>,
    /// The same as `behind`, by the word of a fleet's relay.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    relayed: BTreeMap<String, Option<SystemTime>>,
}

pub(super) fn ahead_note(is_ahead: bool) -> Note {
    (AHEAD.to_owned(), is_ahead.then(String::new))
}

impl Writer {
    pub(super) fn bookmark(&self, place: &Place) -> Note {
        let bookmark = Bookmark {
            position: place.at.position.0,
            landmark: place.at.landmark,
            run: place.at.run,
            identity: place.identity.clone(),
            as_of: self.progress.as_of(),
            behind: self.tables.behind_feed(),
            fleet: place.in_log.clone(),
            relayed: match place.in_log {
                Some(_) => self.tables.collect(|record| Some(record.relayed.as_ref()?.as_of)),
                None => BTreeMap::new(),
            },
        };
        (POSITION.to_owned(), serde_json::to_string(&bookmark).ok())
    }

    /// Takes up the stored position, and tells whether the feed can go on from one.
    pub(super) fn restore_position(&self, stopped_cleanly: bool) -> Result<bool> {
        let stored = self.store.notes(POSITION)?.pop();
        let parsed = stored.and_then(|(_, text)| serde_json::from_str(&text).ok());
        let Some(Bookmark { position, landmark, run, identity, as_of, behind, fleet, relayed }) =
            parsed
        else {
            return Ok(false);
        };

        let position = Position(position);
        let at = Waypoint { position, landmark, run };
        // Outside its fleet, a member's copy has no feed to go on with.
        let can_go_on = fleet.is_none() || self.progress.is_mirroring();
        let in_log = fleet.clone().filter(|_| can_go_on);
        self.progress.restore(Place { identity, at, in_log }, as_of);
        if let Some(InLog { standing, .. }) = fleet {
            self.tables.set_relay_ahead(standing.is_ahead && can_go_on);
            for (table, shortfall) in standing.shortfalls {
                let as_of = relayed.get(&table).copied().flatten();
                let relayed = Relayed { shortfall, as_of, reason: None };
                match can_go_on {
                    true => _ = self.tables.update(&table, |record| record.relayed = Some(relayed)),
                    false => self.tables.distrust_from(&table, as_of),
                }
            }
        }
        *self.stored_position.lock() = Some(position);
        let has_unshared = self.unshared.all().keys().any(|table| self.tables.is_followed(table));
        if has_unshared || !self.store.notes(AHEAD)?.is_empty() {
            let mut ledger = self.order.lock();
            ledger.lead.begin_unmeasured();
            self.tables.set_rows_ahead(true);
        }

        behind.into_iter().for_each(|(table, as_of)| self.tables.distrust_from(&table, as_of));
        // The debts of the last step were not stored with it.
        for (table, _) in self.copies().into_iter().filter(|_| !stopped_cleanly) {
            if self.may_be_owed(&table) && self.tables.is(&table.name, Record::is_followed) {
                self.tables.distrust(&table.name);
            }
        }
        Ok(can_go_on)
    }

    /// Whether the log can fail to tell all of a change to `table`.
    pub(super) fn may_be_owed(&self, table: &Table) -> bool {
        table.row_filter.is_some()
            || table.columns.iter().any(|column| column.unlogged)
            || self.has_unlogged_cascades(table)
    }

    /// Stores the feed's position, unless a step is under way, which will store a later one.
    /// Returns a position that survives a power cut.
    pub(crate) async fn checkpoint(&self) -> Result<Option<Position>> {
        if let Ok(_between_steps) = self.between_steps.try_lock()
            && let Some(place) = self.progress.applied()
        {
            self.save([self.bookmark(&place)]).await?;
            *self.stored_position.lock() = Some(place.at.position);
        }

        let stored = *self.stored_position.lock();
        self.store.persist().await?;
        Ok(stored)
    }
}
