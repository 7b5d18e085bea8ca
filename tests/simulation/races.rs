//! Scenarios that each aim at one race, with nothing else switched on.

use crate::scenario::Fault::{self, *};
use crate::scenario::Feature::{self, *};
use crate::scenario::{Log, Scenario};
use crate::search::expect_no_violation;

/// Logic that loses one of these races does so within its first ten seeds.
const SEEDS: u64 = 30;

fn expect_no_race(log: Log, features: &[Feature], faults: &[Fault]) {
    expect_no_violation(SEEDS, |_| Scenario::new(log, features, faults));
}

#[test]
fn a_row_read_past_a_lagging_feed_hides_no_newer_change() {
    expect_no_race(Log::WithWholeRows, &[Backdoor, MasterReads, Crowd], &[FeedLags]);
}

#[test]
fn replay_gives_no_row_the_large_value_of_another() {
    expect_no_race(Log::WithCascades, &[OwnWrites, KeyChanges], &[FeedIsCut]);
}

#[test]
fn a_repair_between_the_two_commits_cuts_no_cascade_short() {
    expect_no_race(Log::None, &[OwnWrites, MasterReads, Cascades, Crowd], &[]);
}

#[test]
fn removing_a_copy_cannot_be_cancelled_halfway() {
    expect_no_race(Log::None, &[KeepOnMaster], &[FutureIsDropped]);
}

#[test]
fn an_own_transaction_that_the_feed_lags_on_shows_whole() {
    expect_no_race(Log::WithWholeRows, &[OwnWrites, MasterReads], &[FeedLags]);
}

#[test]
fn a_first_copy_has_an_age_from_its_first_read() {
    expect_no_race(Log::WithCascades, &[Backdoor], &[]);
}
