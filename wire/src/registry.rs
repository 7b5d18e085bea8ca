//! The sessions that are open, by the keys with which their clients cancel statements.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use foldhash::HashMap;
use futures::task::AtomicWaker;
use metrics::{Gauge, describe_gauge, gauge};
use parking_lot::Mutex;

/// A server process and a secret.
pub(crate) type CancelKey = [u8; 8];

/// What others can reach of a session.
#[derive(Default)]
pub(crate) struct Handle {
    /// Woken when it is cancelled, the master is found to be down, or the front stops.
    pub(crate) waker: AtomicWaker,
    pub(crate) is_cancelled: AtomicBool,
    /// That of its connection to the master, which an outage replaces.
    pub(crate) master_key: Mutex<Option<Vec<u8>>>,
}

pub(crate) struct Registry {
    sessions: Mutex<HashMap<CancelKey, Arc<Handle>>>,
    open: Gauge,
}

/// A session's place in the registry, until this is dropped.
pub(crate) struct Registration<'a> {
    registry: &'a Registry,
    pub(crate) key: CancelKey,
    pub(crate) handle: Arc<Handle>,
}

impl Registry {
    pub(crate) fn new() -> Self {
        describe_gauge!("nearcopy_pg_sessions", "The open sessions of the PostgreSQL front.");
        Self { sessions: Mutex::default(), open: gauge!("nearcopy_pg_sessions") }
    }

    /// The key names the master's own process, if there is one, as `pg_backend_pid()` will.
    pub(crate) fn register(&self, master_key: Option<Vec<u8>>) -> Registration<'_> {
        let mut key: CancelKey = rand::random();
        match master_key.as_ref().and_then(|known| known.get(..4)) {
            Some(process) => key[..4].copy_from_slice(process),
            None => key[0] = key[0] & 0x3f | 0x40,
        }

        let handle = Arc::new(Handle { master_key: master_key.into(), ..Handle::default() });
        self.sessions.lock().insert(key, handle.clone());
        self.open.increment(1);
        Registration { registry: self, key, handle }
    }

    /// Cancels what the session runs here, and returns the key that does so on the master.
    pub(crate) fn cancel(&self, key: &[u8]) -> Option<Vec<u8>> {
        let handle = self.sessions.lock().get(key)?.clone();
        handle.is_cancelled.store(true, SeqCst);
        handle.waker.wake();
        handle.master_key.lock().clone()
    }

    pub(crate) fn wake_all(&self) {
        self.sessions.lock().values().for_each(|handle| handle.waker.wake());
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.registry.sessions.lock().remove(&self.key);
        self.registry.open.decrement(1);
    }
}
