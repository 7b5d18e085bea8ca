//! The threads that answer requests.
//!
//! They are apart from the background work, so that it holds up no read. Each has a runtime of its
//! own and keeps the connections that it is dealt, so a request wakes no second thread.
//!
//! A long request would hold up all connections of its thread, so it is handed to a pool instead.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::future::try_join_all;
use nearcopy_core::{ErrorKind, Result};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

const SPARE_THREADS: usize = 6;

pub(crate) struct Threads {
    threads: Vec<Thread>,
    turn: AtomicUsize,
    /// It has more threads than there are cores, so that the system shares those among long requests.
    pool: Thread,
}

impl Threads {
    /// One for each core.
    pub(crate) async fn start() -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads =
            try_join_all((0..cores).map(|_| Thread::start(Builder::new_current_thread()))).await?;

        let mut pool = Builder::new_multi_thread();
        pool.worker_threads(cores + SPARE_THREADS).thread_name("nearcopy-long");
        Ok(Self { threads, turn: AtomicUsize::new(0), pool: Thread::start(pool).await? })
    }

    /// Where long requests are run.
    pub(crate) fn pool(&self) -> &Handle {
        &self.pool.runtime
    }

    /// Runs `accept` so that its socket belongs to the thread whose turn it is, and returns that too.
    pub(crate) async fn deal<T>(&self, accept: impl Future<Output = T>) -> (T, &Handle) {
        let home = &self.threads[self.turn.load(Relaxed) % self.threads.len()].runtime;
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

/// It runs until this is dropped.
struct Thread {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Thread {
    async fn start(mut runtime: Builder) -> Result<Self> {
        let (_stop, stopped) = oneshot::channel();
        let (tell, started) = oneshot::channel();
        let run = move || match runtime.enable_all().build() {
            Ok(runtime) => {
                _ = tell.send(Ok(runtime.handle().clone()));
                _ = runtime.block_on(stopped);
                runtime.shutdown_background();
            }
            Err(error) => _ = tell.send(Err(error)),
        };
        std::thread::Builder::new().name("nearcopy-http".into()).spawn(run)?;

        let lost = |_| ErrorKind::Internal.because("a thread for requests did not start");
        Ok(Self { runtime: started.await.map_err(lost)??, _stop })
    }
}
