//! Grouping the feed's events into whole transactions, in bounded memory.

use nearcopy_core::backend::{FeedEvent, Waypoint};

use crate::Limits;
use crate::writer::Chunk;

/// So that a run of empty transactions ends a batch too.
const COMMIT_WEIGHT: usize = 64;

/// What the assembler hands on.
pub(super) enum Output {
    /// The next changes of a transaction that is too large to hold.
    Part(Chunk),
    /// Changes that end with a transaction, at this place.
    Whole(Chunk, Waypoint),
}

#[derive(Default)]
struct Weighed {
    chunk: Chunk,
    weight: usize,
}

pub(super) struct Assembler {
    limits: Limits,
    /// The transactions that have ended, and where the last one did, until they are handed on.
    whole: Weighed,
    end: Option<Waypoint>,
    /// The transaction that has not ended.
    open: Weighed,
    latest: Waypoint,
}

impl Assembler {
    /// For events that follow `start`, which is itself the end of a transaction.
    pub(super) fn new(start: Waypoint, limits: Limits) -> Self {
        Self {
            limits,
            whole: Weighed::default(),
            end: Some(start),
            open: Weighed::default(),
            latest: start,
        }
    }

    pub(super) fn push(&mut self, event: FeedEvent) -> Option<Output> {
        match event {
            FeedEvent::Change(change) => {
                self.open.weight += change.weight();
                self.open.chunk.changes.push(change);
            }
            FeedEvent::Rekeyed(table) => _ = self.open.chunk.rekeyed.insert(table),
            FeedEvent::Missed { table, reason } => _ = self.open.chunk.missed.insert(table, reason),
            FeedEvent::Reshaped { table, reason } => {
                self.open.chunk.missed.insert(table.clone(), reason);
                self.open.chunk.lost.insert(table);
            }
            FeedEvent::Commit(at) => {
                let open = std::mem::take(&mut self.open);
                self.whole.chunk.append(open.chunk);
                self.whole.weight += open.weight + COMMIT_WEIGHT;
                if at.position >= self.latest.position {
                    self.latest = at;
                }
                self.end = Some(self.latest);
            }
        }

        if self.open.weight > self.limits.spool {
            // The transactions before it go first, so that they need not wait for it.
            self.flush().or_else(|| Some(Output::Part(std::mem::take(&mut self.open).chunk)))
        } else if self.whole.weight > self.limits.feed_batch {
            self.flush()
        } else {
            None
        }
    }

    /// Hands on the transactions that have ended, as when no more events are ready.
    pub(super) fn flush(&mut self) -> Option<Output> {
        let end = self.end.take()?;
        Some(Output::Whole(std::mem::take(&mut self.whole).chunk, end))
    }
}

#[cfg(test)]
mod tests {
    use nearcopy_core::backend::Change;
    use nearcopy_core::capability::Position;
    use nearcopy_core::{Column, Table, Type};

    use super::*;

    fn delete() -> Change {
        let table = Table::builder("t").column(Column::new("id", Type::Int)).key(["id"]);
        Change::Delete(table.build().unwrap(), 1.into())
    }

    /// What comes of a script in which `c` is a change, a digit a commit, and a space a pause.
    fn assemble(script: &str) -> Vec<String> {
        let limits = Limits {
            feed_batch: 100 * delete().weight(),
            spool: 2 * delete().weight(),
            ..Limits::default()
        };
        let mut assembler = Assembler::new(Waypoint::default(), limits);
        assembler.flush();

        let outputs = script.chars().filter_map(|step| match step.to_digit(10) {
            Some(position) => assembler.push(FeedEvent::Commit(Position(position.into()).into())),
            None if step == 'c' => assembler.push(FeedEvent::Change(delete())),
            None => assembler.flush(),
        });
        let describe = |output| match output {
            Output::Part(chunk) => format!("{} of more", chunk.changes.len()),
            Output::Whole(chunk, end) => format!("{} to {}", chunk.changes.len(), end.position.0),
        };
        outputs.map(describe).collect()
    }

    #[test]
    fn a_pause_hands_on_whole_transactions_only() {
        assert_eq!(assemble("c1cc2c c 3 "), ["3 to 2", "2 to 3"]);
    }

    #[test]
    fn a_large_transaction_goes_in_parts_after_those_before_it() {
        assert_eq!(assemble("c1cccc c 2 "), ["1 to 1", "4 of more", "1 to 2"]);
    }

    #[test]
    fn the_position_never_goes_back() {
        assert_eq!(assemble("5 3 "), ["0 to 5", "0 to 5"]);
    }
}
