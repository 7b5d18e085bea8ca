//! Numbers that never repeat, also across a power cut.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;

use crate::storage::{Changes, Engine};

/// What the key of each sequence begins with, in the store's own tree.
pub(super) const SEQUENCES: &str = "sequence/";
/// How many numbers one durable write reserves. Those unused at a stop are skipped.
const BLOCK: i64 = 1000;

/// The reserved numbers that each sequence has left.
#[derive(Default)]
pub(crate) struct Sequences(Mutex<HashMap<String, Range<i64>>>);

impl Sequences {
    /// The next number above `floor`. It blocks.
    pub(super) fn next(&self, engine: &Arc<Engine>, name: &str, floor: i64) -> Result<i64> {
        let mut sequences = self.0.lock();
        let reserved = sequences.entry(name.to_owned()).or_default();
        let exhausted = || ErrorKind::TooLarge.because(format!("sequence {name} is used up"));
        reserved.start = reserved.start.max(floor.checked_add(1).ok_or_else(exhausted)?);
        if reserved.is_empty() {
            let key = engine
                .meta
                .key(format!("{SEQUENCES}{}", name.chars().take(1000).collect::<String>()));
            let stored = engine.state().get(&engine.meta, &key)?;
            let stored =
                stored.and_then(|bytes| bytes.first_chunk().copied()).map_or(1, i64::from_be_bytes);
            let start = reserved.start.max(stored);
            let end = start.checked_add(BLOCK).ok_or_else(exhausted)?;

            engine.directory.mark_owned()?;
            engine.commit_meta(Changes::from([(key.into(), end.to_be_bytes().into())]))?;
            engine.sync()?;
            *reserved = start..end;
        }
        reserved.next().ok_or_else(exhausted)
    }
}
