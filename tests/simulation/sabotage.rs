//! Parts that are broken on purpose, which the checker must notice.

use crate::checker::Breach;
use crate::scenario::{Fault, Feature, Log, Sabotage, Scenario};
use crate::search::expect_breach;

#[test]
fn a_missing_sync_before_an_acknowledgement_is_noticed() {
    let scenario = Scenario::new(Log::WithCascades, &[Feature::Backdoor], &[Fault::PowerCut]);
    expect_breach(Breach::UnsyncedAcknowledgement, &scenario.sabotaged(Sabotage::NoSync));
}

#[test]
fn ignoring_tickets_is_noticed() {
    let features = [Feature::OwnWrites, Feature::MasterReads, Feature::Crowd];
    let scenario = Scenario::new(Log::None, &features, &[]).sabotaged(Sabotage::NoTickets);
    expect_breach(Breach::StaleAfterWrite, &scenario);
    expect_breach(Breach::WentBack, &scenario);
}

#[test]
fn a_batch_that_shows_in_part_is_noticed() {
    for (log, writer) in [(Log::None, Feature::OwnWrites), (Log::WithCascades, Feature::Backdoor)] {
        let scenario = Scenario::new(log, &[writer], &[]);
        expect_breach(Breach::Torn, &scenario.sabotaged(Sabotage::SplitBatches));
    }
}

#[test]
fn a_feed_that_loses_changes_is_noticed() {
    let scenario = Scenario::new(Log::WithCascades, &[Feature::Backdoor], &[]);
    let scenario = scenario.sabotaged(Sabotage::LossyFeed);
    expect_breach(Breach::FalseAge, &scenario);
    expect_breach(Breach::Diverged, &scenario);
}

#[test]
fn the_audit_notices_such_a_feed_too() {
    let scenario = Scenario::new(Log::WithCascades, &[Feature::Backdoor, Feature::Audit], &[]);
    expect_breach(Breach::FailedAudit, &scenario.sabotaged(Sabotage::LossyFeed));
}
