//! How to refresh, and what came of it.

use std::time::Duration;

use nearcopy_core::Written;
use nearcopy_core::capability::Cause;

/// What to do if the feed does not get as far as the rows that were read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnLag {
    Fail,
    /// Apply them all the same, which puts the copy ahead of the feed.
    Overtake,
}

/// Takes the rows that differed, some at a time.
pub(crate) type DriftListener<'a> = &'a (dyn Fn(&[Written]) + Sync);

#[derive(Clone, Copy)]
pub(crate) struct Refresh<'a> {
    pub(crate) cause: Cause,
    /// How long to wait for the feed.
    pub(crate) patience: Duration,
    pub(crate) on_lag: OnLag,
    /// Whether only to find out which rows differ.
    pub(crate) dry_run: bool,
    pub(crate) listener: Option<DriftListener<'a>>,
}

impl Refresh<'_> {
    pub(crate) fn new(cause: Cause, patience: Duration) -> Self {
        Self { cause, patience, on_lag: OnLag::Fail, dry_run: false, listener: None }
    }
}

#[derive(Default)]
pub(crate) struct Refreshed {
    /// Whether it gave up waiting for the feed, and went ahead.
    pub(crate) overtook: bool,
}
