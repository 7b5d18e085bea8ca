//! Putting nearcopy's own log into the history of a run.

use std::io;
use std::sync::Arc;

use tracing::subscriber::DefaultGuard;

use crate::world::World;

struct Line(Arc<World>);

impl io::Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.record(format_args!("{}", String::from_utf8_lossy(line).trim_end()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Records what is logged on this thread until the guard is dropped.
pub(crate) fn record_in(world: &Arc<World>) -> DefaultGuard {
    let world = world.clone();
    let subscriber = tracing_subscriber::fmt()
        .without_time()
        .with_ansi(false)
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(move || Line(world.clone()));
    tracing::subscriber::set_default(subscriber.finish())
}
