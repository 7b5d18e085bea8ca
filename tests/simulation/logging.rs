//! Putting nearcopy's own log into the history of a run.
//!
//! One subscriber serves all threads. With one for each run, `tracing` would remember that nobody
//! wants an event if a run that records nothing came to it first.

use std::cell::RefCell;
use std::io;
use std::sync::{Arc, Once};

use tracing_subscriber::filter::{LevelFilter, dynamic_filter_fn};
use tracing_subscriber::prelude::*;

use crate::world::World;

thread_local! {
    static RECORDED: RefCell<Option<Arc<World>>> = const { RefCell::new(None) };
}

struct Line;

impl io::Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Some(world) = RECORDED.with_borrow(Clone::clone) {
            world.record(format_args!("{}", String::from_utf8_lossy(line).trim_end()));
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Records what is logged on this thread until it is dropped.
pub(crate) struct Recording;

impl Recording {
    pub(crate) fn start(world: &Arc<World>) -> Self {
        static INSTALLED: Once = Once::new();
        INSTALLED.call_once(|| {
            let lines = tracing_subscriber::fmt::layer().without_time().with_ansi(false);
            let is_recorded = dynamic_filter_fn(|_, _| RECORDED.with_borrow(Option::is_some));
            let layer = lines.with_writer(|| Line).with_filter(is_recorded);
            let subscriber = tracing_subscriber::registry().with(LevelFilter::DEBUG).with(layer);
            tracing::subscriber::set_global_default(subscriber).unwrap();
        });

        RECORDED.set(Some(world.clone()));
        Self
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        RECORDED.set(None);
    }
}
