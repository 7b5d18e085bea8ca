//! Finding drift and repairing it.
//!
//! Comparing only *suspects* rows, since both sides change meanwhile. The suspects are refreshed,
//! and those that then really differ count as drift.

mod against_relay;
mod compare;
mod digests;
mod job;
mod jobs;
mod pass;
mod schedule;
mod summaries;

pub(crate) use against_relay::run_member_schedule;
pub(crate) use jobs::Resyncs;
pub(crate) use schedule::run_schedule;
