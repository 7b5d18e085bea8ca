//! The records of idempotency keys, bounded in age and in size.
//!
//! | key, in the metadata tree | value |
//! |---|---|
//! | `receipt/` and the name | its time, then the record |
//! | `receipt-time/`, the time and the name | the bytes that both entries take |
//!
//! A time is in milliseconds since 1970. Numbers have eight bytes, with the highest first.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use nearcopy_core::backend::{Handle, ReceiptCapability, ReceiptName, blocking, now};
use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use crate::codec::key::successor;
use crate::storage::{Changes, Engine, View};

const BY_NAME: &[u8] = b"receipt/";
const BY_TIME: &[u8] = b"receipt-time/";
/// About what the two entries take besides the record.
const OVERHEAD: u64 = 128;
/// A younger record never makes room for another, since its retry may be on its way.
const SAFE_AGE: Duration = Duration::from_secs(600);
/// The most expired records that one commit removes.
const MAX_EXPIRED: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Receipts {
    engine: Arc<Engine>,
    claims: Arc<Mutex<Claims>>,
    /// None until the records have been counted.
    ledger: Arc<Mutex<Option<Ledger>>>,
}

type Claims = HashMap<ReceiptName, Weak<tokio::sync::Mutex<()>>>;

#[derive(Clone, Copy, Default)]
struct Ledger {
    bytes: u64,
    /// No record is older, so a search for the oldest need not pass all that were removed.
    earliest: u64,
    /// No record is newer, even if the clock is set back.
    latest: u64,
    /// When it last said that records go before their time.
    warned: u64,
}

/// An entry of the index by time.
struct Listed {
    time: u64,
    name: ReceiptName,
    bytes: u64,
}

fn millis(length: Duration) -> u64 {
    length.as_millis().try_into().unwrap_or(u64::MAX)
}

fn clock() -> u64 {
    millis(now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

fn damaged() -> Error {
    ErrorKind::Storage.because("the record of an idempotency key is damaged")
}

impl Receipts {
    pub(crate) fn new(engine: Arc<Engine>) -> Self {
        Self { engine, claims: Arc::default(), ledger: Arc::default() }
    }

    /// Removes records that have expired. It blocks.
    pub(crate) fn expire(&self) -> Result<()> {
        self.edit(|edit| {
            let expired = clock().saturating_sub(millis(self.engine.options.idempotency_keep));
            for listed in self.oldest_first(edit.ledger.earliest).take(MAX_EXPIRED) {
                match listed? {
                    listed if listed.time < expired => edit.evict(&listed),
                    _ => break,
                }
            }
            Ok(())
        })
    }

    fn by_name(&self, name: &ReceiptName) -> Vec<u8> {
        self.engine.meta.key([BY_NAME, name].concat())
    }

    fn by_time(&self, time: u64, name: &[u8]) -> Vec<u8> {
        self.engine.meta.key([BY_TIME, &time.to_be_bytes(), name].concat())
    }

    fn find(&self, name: &ReceiptName) -> Result<Option<(u64, Vec<u8>)>> {
        let Some(bytes) =
            View::new(self.engine.state()).get(&self.engine.meta, &self.by_name(name))?
        else {
            return Ok(None);
        };
        let (time, record) = bytes.split_first_chunk().ok_or_else(damaged)?;
        Ok(Some((u64::from_be_bytes(*time), record.to_vec())))
    }

    fn oldest_first(&self, from: u64) -> impl Iterator<Item = Result<Listed>> + use<> {
        let meta = &self.engine.meta;
        let range = self.by_time(from, &[])..successor(&meta.key(BY_TIME));
        View::new(self.engine.state()).range(meta, range, false).map(|entry| {
            let (key, value) = entry?;
            let (rest, name) = key.split_last_chunk().ok_or_else(damaged)?;
            let number = |bytes: &[u8]| {
                bytes.last_chunk().copied().map(u64::from_be_bytes).ok_or_else(damaged)
            };
            Ok(Listed { time: number(rest)?, name: *name, bytes: number(&value)? })
        })
    }

    /// Makes the changes of `change` together, or none.
    fn edit(&self, change: impl FnOnce(&mut Edit<'_>) -> Result<()>) -> Result<()> {
        let mut known = self.ledger.lock();
        let count = |ledger: Ledger, listed: Result<Listed>| {
            listed.map(|listed| Ledger {
                bytes: ledger.bytes + listed.bytes,
                latest: listed.time,
                ..ledger
            })
        };
        let ledger =
            known.map_or_else(|| self.oldest_first(0).try_fold(Ledger::default(), count), Ok)?;
        *known = Some(ledger);

        let mut edit = Edit { receipts: self, ledger, changes: Changes::default() };
        change(&mut edit)?;
        if !edit.changes.is_empty() {
            self.engine.commit_meta(edit.changes)?;
        }
        *known = Some(edit.ledger);
        Ok(())
    }
}

struct Edit<'a> {
    receipts: &'a Receipts,
    ledger: Ledger,
    changes: Changes,
}

impl Edit<'_> {
    fn put(&mut self, name: &ReceiptName, record: &[u8]) {
        let time = clock().max(self.ledger.latest);
        let bytes = record.len() as u64 + OVERHEAD;
        self.ledger.latest = time;
        self.ledger.bytes += bytes;
        self.changes.insert(
            self.receipts.by_name(name).into(),
            [&time.to_be_bytes(), record].concat().into(),
        );
        self.changes.insert(self.receipts.by_time(time, name).into(), bytes.to_be_bytes().into());
    }

    fn remove(&mut self, name: &ReceiptName) -> Result<()> {
        if let Some((time, record)) = self.receipts.find(name)? {
            self.erase(&Listed { time, name: *name, bytes: record.len() as u64 + OVERHEAD });
        }
        Ok(())
    }

    /// Removes the oldest record.
    fn evict(&mut self, oldest: &Listed) {
        self.ledger.earliest = oldest.time;
        self.erase(oldest);
    }

    /// An empty value is a removal.
    fn erase(&mut self, listed: &Listed) {
        self.changes.insert(self.receipts.by_name(&listed.name).into(), Vec::new().into());
        if self
            .changes
            .insert(self.receipts.by_time(listed.time, &listed.name).into(), Vec::new().into())
            .is_none()
        {
            self.ledger.bytes = self.ledger.bytes.saturating_sub(listed.bytes);
        }
    }

    fn make_room(&mut self, bytes: u64) -> Result<()> {
        let options = &self.receipts.engine.options;
        let room = options.idempotency_size;
        if bytes > room / 4 {
            return Err(ErrorKind::TooLarge
                .because("its rows would take more than a quarter of idempotency_size"));
        }

        let now = clock();
        let keep = millis(options.idempotency_keep);
        let mut listed = self.receipts.oldest_first(self.ledger.earliest);
        while self.ledger.bytes + bytes > room {
            let may_go =
                |oldest: &Listed| now.saturating_sub(oldest.time) > keep.min(millis(SAFE_AGE));
            let full = || {
                ErrorKind::Busy
                    .because("the recent idempotency keys fill idempotency_size; raise that")
            };
            let oldest = listed.next().transpose()?.filter(may_go).ok_or_else(full)?;
            self.evict(&oldest);

            if now - oldest.time < keep && now.saturating_sub(self.ledger.warned) > millis(SAFE_AGE)
            {
                self.ledger.warned = now;
                tracing::warn!(
                    minutes = (now - oldest.time) / 60_000,
                    "idempotency keys are forgotten early; raise idempotency_size"
                );
            }
        }
        Ok(())
    }
}

#[async_trait]
impl ReceiptCapability for Receipts {
    async fn claim(&self, name: ReceiptName) -> Handle {
        let lock = {
            let mut claims = self.claims.lock();
            claims.retain(|_, lock| lock.strong_count() > 0);
            let lock = claims.get(&name).and_then(Weak::upgrade).unwrap_or_default();
            claims.insert(name, Arc::downgrade(&lock));
            lock
        };
        Arc::new(lock.lock_owned().await)
    }

    async fn load(&self, name: ReceiptName) -> Result<Option<Vec<u8>>> {
        let keep = millis(self.engine.options.idempotency_keep);
        let found = self.find(&name)?.filter(|(time, _)| clock().saturating_sub(*time) <= keep);
        Ok(found.map(|(_, record)| record))
    }

    async fn add(&self, name: ReceiptName, record: Vec<u8>) -> Result<()> {
        let this = self.clone();
        blocking(move || {
            this.edit(|edit| {
                edit.remove(&name)?;
                edit.make_room(record.len() as u64 + OVERHEAD)?;
                edit.put(&name, &record);
                Ok(())
            })?;
            this.engine.sync()
        })
        .await
    }

    async fn amend(&self, name: ReceiptName, record: Option<Vec<u8>>) -> Result<()> {
        let this = self.clone();
        blocking(move || {
            this.edit(|edit| {
                edit.remove(&name)?;
                record.iter().for_each(|record| edit.put(&name, record));
                Ok(())
            })
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LocalOptions;

    #[tokio::test]
    async fn old_records_make_room_and_young_ones_do_not() {
        let directory = tempfile::tempdir().unwrap();
        let options = LocalOptions {
            idempotency_size: 4 * (OVERHEAD + 10),
            ..LocalOptions::new(directory.path())
        };
        let receipts = Receipts::new(Engine::open(options).unwrap());
        let backdate = |number: u8, age: Duration| {
            let time = clock() - millis(age);
            let record = [&time.to_be_bytes()[..], &[number; 10]].concat();
            let entries = [
                (receipts.by_name(&[number; 32]), record),
                (receipts.by_time(time, &[number; 32]), (OVERHEAD + 10).to_be_bytes().into()),
            ];
            receipts
                .engine
                .commit_meta(
                    entries.into_iter().map(|(key, value)| (key.into(), value.into())).collect(),
                )
                .unwrap();
        };
        backdate(0, Duration::from_secs(25 * 3600));
        backdate(1, 3 * SAFE_AGE);
        backdate(2, 2 * SAFE_AGE);
        let kept =
            || Vec::from_iter(receipts.oldest_first(0).map(|listed| listed.unwrap().name[0]));

        assert_eq!(receipts.load([0; 32]).await.unwrap(), None);
        receipts.expire().unwrap();
        assert_eq!(kept(), [1, 2]);

        for number in 3..6 {
            receipts.add([number; 32], vec![number; 10]).await.unwrap();
        }
        assert_eq!(kept(), [2, 3, 4, 5]);
        receipts.add([6; 32], vec![6; 10]).await.unwrap();
        assert_eq!(receipts.add([7; 32], vec![7; 10]).await.unwrap_err().kind(), ErrorKind::Busy);
        assert_eq!(
            receipts.add([7; 32], vec![7; 11]).await.unwrap_err().kind(),
            ErrorKind::TooLarge
        );

        receipts.amend([3; 32], None).await.unwrap();
        receipts.add([7; 32], vec![7; 10]).await.unwrap();
        assert_eq!(
            (kept(), receipts.load([4; 32]).await.unwrap()),
            (vec![4, 5, 6, 7], Some(vec![4; 10]))
        );
    }
}
