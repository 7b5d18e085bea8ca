//! What is known of each table beyond its rows.

use std::collections::BTreeMap;
use std::time::SystemTime;
use tokio::time::Instant;

use nearcopy_core::backend::ReplicaCapability;
use nearcopy_core::{Error, Result};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

const MEMOS: &str = "table/";
pub(crate) const DECLARED: &str = "declared/";
pub(crate) const MASTER_ONLY: &str = "master-only/";

/// The part of a record that is stored with the copy.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Memo {
    /// The database that the copy is of.
    pub(crate) identity: String,
    /// Whether the copy is continuous with the change feed.
    pub(crate) synced: bool,
    /// When the copy was last found, by itself, to equal the master's table.
    pub(crate) as_of: Option<SystemTime>,
}

impl Memo {
    pub(crate) fn note(&self, table: &str) -> (String, Option<String>) {
        (format!("{MEMOS}{table}"), serde_json::to_string(self).ok())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Record {
    pub(crate) memo: Memo,
    pub(crate) master_only: bool,
    /// Why it cannot be copied as it is defined.
    pub(crate) skipped: Option<String>,
    /// Why the last load failed, and when.
    pub(crate) failed: Option<(Error, Instant)>,
    /// While it is being loaded, the rows read so far.
    pub(crate) loading: Option<u64>,
    /// How many rebuilds were asked for, and how many of those a finished load began after.
    pub(crate) rebuilds: (u64, u64),
    /// Whether the feed carries its changes, or else why not.
    pub(crate) enrolled: bool,
    pub(crate) unfollowed: Option<String>,
    /// Whether it needs a resync soon.
    pub(crate) due: bool,
    /// Whether a resync that it needed has begun, and none has gone through since.
    pub(crate) unchecked: bool,
    pub(crate) drift: u64,
}

pub(crate) struct Tables {
    records: RwLock<BTreeMap<String, Record>>,
    /// When the feed was last known to have delivered everything.
    pub(crate) feed_as_of: Mutex<Option<SystemTime>>,
    /// Ticks whenever a record changes.
    pub(crate) changed: watch::Sender<()>,
    /// Set once each table known at the start is ready, skipped or failed.
    pub(crate) ready: watch::Sender<bool>,
}

impl Tables {
    pub(crate) fn load(store: &dyn ReplicaCapability, stopped_cleanly: bool) -> Result<Self> {
        let memos: BTreeMap<_, _> = store.notes(MEMOS)?.into_iter().collect();
        let mut records = BTreeMap::new();
        for (table, _) in store.copies() {
            // Without a memo the copy is of an unknown database, and is made again.
            let memo = memos
                .get(&format!("{MEMOS}{}", table.name))
                .and_then(|memo| serde_json::from_str(memo).ok());
            let memo: Memo = memo.unwrap_or_default();
            records.insert(
                table.name.clone(),
                Record { due: !stopped_cleanly, enrolled: memo.synced, memo, ..Record::default() },
            );
        }
        for (name, _) in store.notes(MASTER_ONLY)? {
            records.entry(name[MASTER_ONLY.len()..].to_owned()).or_default().master_only = true;
        }
        let (feed_as_of, changed, ready) = Default::default();
        Ok(Self { records: records.into(), feed_as_of, changed, ready })
    }

    pub(crate) fn read<T>(&self, table: &str, read: impl FnOnce(&Record) -> T) -> Option<T> {
        self.records.read().get(table).map(read)
    }

    pub(crate) fn all(&self) -> Vec<(String, Record)> {
        self.records.read().iter().map(|(name, record)| (name.clone(), record.clone())).collect()
    }

    pub(crate) fn any(&self, test: impl Fn(&str, &Record) -> bool) -> bool {
        self.records.read().iter().any(|(name, record)| test(name, record))
    }

    /// Changes a record, if there is one.
    pub(crate) fn update<T>(
        &self,
        table: &str,
        change: impl FnOnce(&mut Record) -> T,
    ) -> Option<T> {
        let result = self.records.write().get_mut(table).map(change);
        self.changed.send_replace(());
        result
    }

    pub(crate) fn upsert<T>(&self, table: &str, change: impl FnOnce(&mut Record) -> T) -> T {
        change(self.records.write().entry(table.to_owned()).or_default())
    }

    pub(crate) fn update_all(&self, change: impl Fn(&mut Record)) {
        self.records.write().values_mut().for_each(change);
        self.changed.send_replace(());
    }

    pub(crate) fn retain(&self, keep: impl Fn(&str, &Record) -> bool) {
        self.records.write().retain(|name, record| keep(name, record));
        self.changed.send_replace(());
    }

    /// Waits until `test` holds for a table's record, or there is none.
    pub(crate) async fn wait(&self, table: &str, test: impl Fn(&Record) -> bool) {
        // The sender lives as long as `self`.
        let _ =
            self.changed.subscribe().wait_for(|()| self.read(table, &test).unwrap_or(true)).await;
    }

    pub(crate) fn is_synced(&self, table: &str) -> bool {
        self.read(table, |record| record.memo.synced) == Some(true)
    }

    pub(crate) fn is_enrolled(&self, table: &str) -> bool {
        self.read(table, |record| record.enrolled) == Some(true)
    }

    pub(crate) fn is_master_only(&self, table: &str) -> bool {
        self.read(table, |record| record.master_only) == Some(true)
    }

    pub(crate) fn any_due(&self) -> bool {
        self.any(|_, record| record.due && record.memo.as_of.is_some())
    }

    pub(crate) fn mark_due(&self, table: &str) {
        self.update(table, |record| record.due = true);
    }

    pub(crate) fn as_of(&self, record: &Record) -> Option<SystemTime> {
        record.memo.as_of.max(if record.memo.synced { *self.feed_as_of.lock() } else { None })
    }

    /// Takes a table off the feed, and returns the note that says so, unless it was off already.
    pub(crate) fn unsync(&self, table: &str) -> Option<(String, Option<String>)> {
        let unsync = |record: &mut Record| {
            (record.memo.as_of, record.memo.synced, record.due) = (self.as_of(record), false, true);
            record.memo.note(table)
        };
        self.is_synced(table).then(|| self.update(table, unsync)).flatten()
    }

    /// Forgets that a table has a copy, and returns the note that says so.
    pub(crate) fn forget(&self, table: &str) -> (String, Option<String>) {
        self.update(table, |record| (record.memo, record.due) = (Memo::default(), false));
        (format!("{MEMOS}{table}"), None)
    }
}
