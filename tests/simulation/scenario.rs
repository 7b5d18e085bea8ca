//! What one run is made of.
//!
//! Each seed switches on only some features and faults. A run with all of them would spend its time
//! recovering, and each recovery heals what the one before got wrong.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// How long a call waits for the feed.
pub(crate) const FEED_WAIT: Duration = Duration::from_millis(250);

/// What the master's log is like.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Log {
    /// It is not followed.
    #[default]
    None,
    /// As on PostgreSQL: it has cascades, and leaves out large values that did not change.
    WithCascades,
    /// As on MySQL: it has whole rows, and no cascades.
    WithWholeRows,
}

/// Something that goes wrong. A delay is no fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    FeedLags,
    FeedIsCut,
    FeedReplays,
    SlotIsLost,
    ReplyIsLost,
    MasterGoesDown,
    FutureIsDropped,
    StoreWriteFails,
    Crash,
    PowerCut,
}

const FAULTS: [Fault; 10] = [
    Fault::FeedLags,
    Fault::FeedIsCut,
    Fault::FeedReplays,
    Fault::SlotIsLost,
    Fault::ReplyIsLost,
    Fault::MasterGoesDown,
    Fault::FutureIsDropped,
    Fault::StoreWriteFails,
    Fault::Crash,
    Fault::PowerCut,
];

/// Something that clients, operators or the schema do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Feature {
    OwnWrites,
    /// Another program writes to the master.
    Backdoor,
    /// It changes one row again and again.
    HotRow,
    MasterReads,
    /// Clients hardly pause, so that many operations overlap.
    Crowd,
    Cascades,
    /// Deleting a folder clears its documents' reference, rather than deleting them.
    SetNull,
    KeyChanges,
    GeneratedColumns,
    Truncates,
    SchemaChanges,
    /// An operator starts resyncs.
    Resyncs,
    CleanRestarts,
    /// One table cannot be followed.
    UnfollowedTable,
    /// Only some rows of one table are copied.
    RowFilter,
    /// One table is made master-only.
    KeepOnMaster,
    /// The master cannot say how a transaction ended, only that it did.
    VagueOutcomes,
    /// Index builds, flips and spooled transactions take long.
    SlowStore,
    /// Traces, queues and holds overflow after a few rows.
    TightLimits,
    /// The audit is on, and must find nothing wrong.
    Audit,
}

/// Each feature, and how many runs in a hundred have it.
const FEATURES: [(Feature, u32); 20] = [
    (Feature::OwnWrites, 90),
    (Feature::Backdoor, 60),
    (Feature::HotRow, 15),
    (Feature::MasterReads, 70),
    (Feature::Crowd, 25),
    (Feature::Cascades, 70),
    (Feature::SetNull, 25),
    (Feature::KeyChanges, 60),
    (Feature::GeneratedColumns, 40),
    (Feature::Truncates, 25),
    (Feature::SchemaChanges, 25),
    (Feature::Resyncs, 25),
    (Feature::CleanRestarts, 10),
    (Feature::UnfollowedTable, 15),
    (Feature::RowFilter, 15),
    (Feature::KeepOnMaster, 10),
    (Feature::VagueOutcomes, 40),
    (Feature::SlowStore, 15),
    (Feature::TightLimits, 15),
    (Feature::Audit, 40),
];

/// A part that is broken on purpose, to show that the checker notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sabotage {
    /// The store says that it has synced, and has not.
    NoSync,
    /// Observations are applied whatever their tickets.
    NoTickets,
    /// The store commits each change of a batch by itself.
    SplitBatches,
    /// The feed leaves out some transactions.
    LossyFeed,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scenario {
    pub(crate) log: Log,
    pub(crate) features: Vec<Feature>,
    pub(crate) faults: Vec<Fault>,
    pub(crate) sabotage: Option<Sabotage>,
}

impl Scenario {
    pub(crate) fn new(log: Log, features: &[Feature], faults: &[Fault]) -> Self {
        Self { log, features: features.to_vec(), faults: faults.to_vec(), sabotage: None }
    }

    pub(crate) fn from_seed(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(!seed);
        let logs = [Log::None, Log::WithCascades, Log::WithCascades, Log::WithWholeRows];
        let log = logs[random.random_range(0..logs.len())];

        let mut features = FEATURES.to_vec();
        features.retain(|(_, share)| random.random_ratio(*share, 100));
        let features: Vec<_> = features.into_iter().map(|(feature, _)| feature).collect();

        let share = [10, 25, 50][random.random_range(0..3)];
        let mut faults = FAULTS.to_vec();
        faults.retain(|_| random.random_ratio(share, 100));

        Self::new(log, &features, &faults)
    }

    pub(crate) fn sabotaged(self, sabotage: Sabotage) -> Self {
        Self { sabotage: Some(sabotage), ..self }
    }

    pub(crate) fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    pub(crate) fn allows(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub(crate) fn has_other_writers(&self) -> bool {
        self.has(Feature::Backdoor) || self.has(Feature::HotRow)
    }

    /// Whether there are changes that only a scheduled resync can find.
    pub(crate) fn needs_resyncs(&self) -> bool {
        // A power cut can lose the record of a stalled commit, which then lands unannounced.
        let may_forget_commits = self.allows(Fault::PowerCut) && self.allows(Fault::ReplyIsLost);
        let has_unfollowed_tables = self.log == Log::None || self.has(Feature::UnfollowedTable);
        has_unfollowed_tables && (self.has_other_writers() || may_forget_commits)
    }
}
