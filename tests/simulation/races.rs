//! Scenarios that each aim at one race, with nothing else switched on.
//!
//! The replicator loses all of them today, and the simulation finds each.

use crate::checker::Breach;
use crate::scenario::Fault::*;
use crate::scenario::Feature::*;
use crate::scenario::{Log, Scenario};
use crate::search::expect_breach;

#[test]
fn a_row_read_past_a_lagging_feed_hides_a_newer_change() {
    let scenario = Scenario::new(Log::WithWholeRows, &[Backdoor, MasterReads, Crowd], &[FeedLags]);
    expect_breach(Breach::FalseAge, &scenario);
}

#[test]
fn replay_gives_a_row_the_large_value_of_another() {
    let scenario = Scenario::new(Log::WithCascades, &[OwnWrites, KeyChanges], &[FeedIsCut]);
    expect_breach(Breach::NeverExisted, &scenario);
}

#[test]
fn a_repair_between_the_two_commits_cuts_a_cascade_short() {
    let scenario = Scenario::new(Log::None, &[OwnWrites, MasterReads, Cascades, Crowd], &[]);
    expect_breach(Breach::StaleAfterWrite, &scenario);
}

#[test]
fn removing_a_copy_is_cancelled_halfway() {
    let scenario = Scenario::new(Log::None, &[KeepOnMaster], &[FutureIsDropped]);
    expect_breach(Breach::NoAge, &scenario);
}

#[test]
fn an_own_transaction_that_the_feed_lags_on_shows_in_part() {
    let scenario = Scenario::new(Log::WithWholeRows, &[OwnWrites, MasterReads], &[FeedLags]);
    expect_breach(Breach::Torn, &scenario);
}

#[test]
fn a_first_copy_is_served_before_it_has_an_age() {
    expect_breach(Breach::NoAge, &Scenario::new(Log::WithCascades, &[Backdoor], &[]));
}
