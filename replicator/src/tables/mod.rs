//! What is known of each table beyond its rows. No other part computes an age.

mod age_hold;
mod audits;
mod memo;
mod record;
mod registry;
mod relayed;
mod reviews;
mod unrepaired;

pub(crate) use age_hold::AgeHold;
pub(crate) use audits::AuditCounts;
pub(crate) use memo::{Memo, Note};
pub(crate) use record::{
    Check, Enrollment, Evidence, Failure, Record, Shelved, Standing, State, Work,
};
pub(crate) use registry::Tables;
pub(crate) use relayed::Relayed;
pub(crate) use unrepaired::{MAX_SAMPLES, Unrepaired};
