//! What one run does, and so which limits of the promises apply to it.

use crate::harness::Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Feed {
    Off,
    /// It never fails, and calls wait for it.
    Steady,
    /// It lags, is cut, and is disconnected by the server.
    Unsteady,
    /// It goes on from before the position that was acknowledged.
    Replaying,
    /// The master loses a part of its log.
    Losing,
}

/// A rule that is broken on purpose, to see the checker find that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sabotage {
    IgnoreTickets,
    /// The store is changed behind the cache's back.
    SkipInvalidation,
    /// Readers see the first change of a batch before the rest.
    SplitBatches,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    pub(super) kind: Kind,
    pub(super) seed: u64,
    pub(super) feed: Feed,
    /// Whether resyncs run all the time. If not, none gets to compare a row until the feed has
    /// brought every table that it can, so none can hide what the feed got wrong.
    pub(super) resyncs: bool,
    pub(super) sabotage: Option<Sabotage>,
}

impl Plan {
    pub(super) fn new(kind: Kind) -> Self {
        Self { kind, seed: 0, feed: Feed::Off, resyncs: true, sabotage: None }
    }

    pub(super) fn follows(&self) -> bool {
        self.feed != Feed::Off
    }

    /// Another program's transaction is whole only while it is followed, and a read from the master
    /// may bring a part of it ahead of a lagging feed.
    pub(super) fn others_are_whole(&self) -> bool {
        self.feed == Feed::Steady
    }

    /// After a gap in the feed, the tables are copied again one after another.
    pub(super) fn tables_change_together(&self) -> bool {
        !matches!(self.feed, Feed::Replaying | Feed::Losing)
    }

    /// MariaDB's log has no cascades, and a read from the master brings only its own rows ahead of
    /// a lagging feed.
    pub(super) fn cascades_are_whole(&self) -> bool {
        self.feed == Feed::Off || (self.feed == Feed::Steady && self.kind.is_postgres())
    }

    /// A follower of MariaDB may acknowledge a write before it has read what that cascaded to.
    pub(super) fn cascades_may_come_late(&self) -> bool {
        self.follows() && self.kind.is_mysql()
    }

    /// PostgreSQL's log has no generated columns, so they are read apart from the rest of the row.
    pub(super) fn generated_columns_come_apart(&self) -> bool {
        self.follows() && self.kind.is_postgres()
    }

    /// The tables of which the log tells every value of every change.
    pub(super) fn fully_logged(&self) -> [&'static str; 6] {
        match self.kind {
            kind if kind.is_postgres() => {
                ["account", "ledger", "slot", "customer", "purchase", "item"]
            }
            _ => ["account", "ledger", "slot", "customer", "gauge", "document"],
        }
    }
}
