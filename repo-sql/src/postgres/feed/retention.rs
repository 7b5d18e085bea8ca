//! The replication slot on the master: making it, moving it on, and giving it up.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nearcopy_core::capability::Position;
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;

use crate::connection::{Lease, Statement};

const STATE: &str = "
    SELECT (confirmed_flush_lsn - '0/0')::int8,
           wal_status = 'lost' OR database <> current_database() OR plugin <> 'pgoutput', active_pid
    FROM pg_replication_slots WHERE slot_name = $1";
const CREATE: &str =
    "SELECT (lsn - '0/0')::int8 FROM pg_create_logical_replication_slot($1, 'pgoutput')";
/// Returns a row if there was such a slot.
const DROP: &str = "
    SELECT pg_drop_replication_slot(slot_name)::text FROM pg_replication_slots WHERE slot_name = $1";
const ADVANCE: &str =
    "SELECT (end_lsn - '0/0')::int8 FROM pg_replication_slot_advance($1, $2::pg_lsn)";
/// A sender that has nothing to do waits for the log, or for its client to read.
const IS_DECODING: &str = "
    SELECT count(*) > 0 FROM pg_replication_slots JOIN pg_stat_activity ON pid = active_pid
    WHERE slot_name = $1 AND state IS NOT NULL AND coalesce(wait_event_type, '') NOT IN ('Client', 'Activity')";
const RETAINED: &str = "
    SELECT (pg_current_wal_lsn() - restart_lsn)::int8 FROM pg_replication_slots WHERE slot_name = $1";
const POLLS: usize = 80;
const POLL: Duration = Duration::from_millis(25);

struct State {
    confirmed: Position,
    is_unusable: bool,
    /// The server process that is reading it.
    reader: Option<String>,
}

/// Where a slot goes on.
pub(super) struct Confirmed {
    pub(super) position: Position,
    pub(super) is_new: bool,
}

pub(super) struct Retention {
    pub(super) name: String,
    /// The server process of the last feed, which may not have noticed that it is over.
    last_sender: Mutex<Option<String>>,
    /// Whether the slot is before a part of the log that cannot be read, and must be made anew.
    is_stuck: AtomicBool,
    /// Whether the next feed takes the slot from whoever reads it.
    displaces: AtomicBool,
}

impl Retention {
    pub(super) fn new(name: String) -> Self {
        let (is_stuck, displaces) = Default::default();
        Self { name, last_sender: Mutex::default(), is_stuck, displaces }
    }

    fn about(&self, text: &str) -> Statement {
        Statement::with(text, [self.name.as_str()])
    }

    async fn state(&self, lease: &mut Lease) -> Result<Option<State>> {
        Ok(lease.query(self.about(STATE)).await?.pop().map(|slot| State {
            confirmed: Position(slot.number(0).unwrap_or(0)),
            is_unusable: slot.flag(1),
            reader: Some(slot.text(2)).filter(|process| !process.is_empty()),
        }))
    }

    /// The same, once the last feed's sender has been ended, if it was still there.
    async fn state_when_free(&self, lease: &mut Lease) -> Result<Option<State>> {
        let ours = self.last_sender.lock().clone();
        for _ in 0..POLLS {
            match (self.state(lease).await?, &ours) {
                (Some(State { reader: Some(reader), .. }), Some(ours)) if reader == *ours => {
                    match lease
                        .one(Statement::with("SELECT pg_terminate_backend($1::int)", [reader]))
                        .await
                    {
                        // It then ends at `wal_sender_timeout`.
                        Err(error) if error.kind() == ErrorKind::Forbidden => {}
                        ended => drop(ended?),
                    }
                }
                (state, _) => return Ok(state),
            }
            tokio::time::sleep(POLL).await;
        }
        self.state(lease).await
    }

    pub(super) async fn is_in_use(&self, lease: &mut Lease) -> Result<bool> {
        Ok(self.state(lease).await?.is_some_and(|state| state.reader.is_some()))
    }

    pub(super) async fn is_decoding(&self, lease: &mut Lease) -> Result<bool> {
        Ok(lease.one(self.about(IS_DECODING)).await?.flag(0))
    }

    pub(super) async fn retained(&self, lease: &mut Lease) -> Result<Option<u64>> {
        Ok(lease.query(self.about(RETAINED)).await?.pop().and_then(|slot| slot.number(0)))
    }

    pub(super) fn displace(&self) {
        self.displaces.store(true, Relaxed);
    }

    pub(super) fn mark_stuck(&self) {
        self.is_stuck.store(true, Relaxed);
    }

    /// Makes sure that the slot exists and `sender` can use it. One that does is first moved on to
    /// `untold`, a position that was acknowledged and not passed on.
    pub(super) async fn prepare(
        &self,
        lease: &mut Lease,
        sender: &str,
        untold: Option<Position>,
    ) -> Result<Confirmed> {
        if self.displaces.swap(false, Relaxed)
            && let Some(State { reader, is_unusable: false, .. }) = self.state(lease).await?
        {
            *self.last_sender.lock() = reader;
        }

        let confirmed = match self.state_when_free(lease).await? {
            Some(State { reader: Some(reader), .. }) => {
                let name = &self.name;
                let message = format!(
                    "slot {name} is in use by server process {reader}; each sidecar needs its own, and each fleet its own name"
                );
                return Err(ErrorKind::Busy.because(message));
            }
            Some(State { confirmed, is_unusable: false, .. }) if !self.is_stuck.load(Relaxed) => {
                let position = match untold.filter(|untold| *untold > confirmed) {
                    Some(untold) => self.advance(lease, untold).await?,
                    None => confirmed,
                };
                Confirmed { position, is_new: false }
            }
            _ => {
                self.remove(lease).await?;
                let position = Position(lease.one(self.about(CREATE)).await?.required(0)?);
                self.is_stuck.store(false, Relaxed);
                Confirmed { position, is_new: true }
            }
        };
        *self.last_sender.lock() = Some(sender.to_owned());
        Ok(confirmed)
    }

    async fn advance(&self, lease: &mut Lease, Position(to): Position) -> Result<Position> {
        let to = format!("{:X}/{:X}", to >> 32, to as u32);
        Ok(Position(lease.one(Statement::with(ADVANCE, [&*self.name, &to])).await?.required(0)?))
    }

    /// Drops the slot, unless another follower is reading it. Tells whether it did.
    pub(super) async fn give_up(&self, lease: &mut Lease) -> Result<bool> {
        match self.state_when_free(lease).await? {
            Some(State { reader: None, .. }) => self.remove(lease).await,
            _ => Ok(false),
        }
    }

    /// Tells whether there was a slot. Fails if it is in use.
    pub(super) async fn remove(&self, lease: &mut Lease) -> Result<bool> {
        Ok(!lease.query(self.about(DROP)).await?.is_empty())
    }
}
