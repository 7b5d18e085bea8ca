//! The threads that answer requests.
//!
//! They are apart from the background work, so that it holds up no read. Each has a runtime of its
//! own and keeps the connections that it is dealt, so a request wakes no second thread.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nearcopy_core::Result;
use tokio::runtime::{Builder, Handle, Runtime};

pub(crate) struct Threads {
    runtimes: Vec<Runtime>,
    turn: AtomicUsize,
}

impl Threads {
    /// One for each core.
    pub(crate) fn new() -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let start = |_| {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(1).thread_name("nearcopy-http").enable_all().build()
        };
        let runtimes = (0..cores).map(start).collect::<std::io::Result<_>>()?;
        Ok(Self { runtimes, turn: AtomicUsize::new(0) })
    }

    /// Runs `accept` so that its socket belongs to the thread whose turn it is, and returns that too.
    pub(super) async fn deal<T>(&self, accept: impl Future<Output = T>) -> (T, &Handle) {
        let home = self.runtimes[self.turn.load(Relaxed) % self.runtimes.len()].handle();
        let mut accept = std::pin::pin!(accept);
        let accepted = std::future::poll_fn(|context| {
            let _inside = home.enter();
            accept.as_mut().poll(context)
        });
        let accepted = accepted.await;

        self.turn.fetch_add(1, Relaxed);
        (accepted, home)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.runtimes.drain(..).for_each(Runtime::shutdown_background);
    }
}
