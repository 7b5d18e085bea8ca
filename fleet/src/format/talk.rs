//! What members ask of the relay, and its answers.

use std::time::Duration;

use nearcopy_core::backend::{Ages, Errand, LogPlace};
use nearcopy_core::capability::FleetMember;
use nearcopy_core::{Key, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::frame::{self, Frame};
use super::{damaged, envelope, open_envelope};

#[derive(Serialize, Deserialize)]
pub(crate) enum Ask {
    Beat(Beat),
    /// Its answer is the place after the rows.
    Settle {
        ask: u64,
        errand: Errand,
        rows: Vec<(String, Key)>,
    },
    /// Its answer is a place at which the log has the master's catalog of now.
    Review,
    /// It is answered once the master shows all that the log has.
    Visible,
    /// Its answer is the place of a directory that lists a recent one, other than `damaged`.
    Snapshot {
        table: String,
        damaged: Option<String>,
    },
    Members,
    /// For a member that cannot read on from the last one.
    Directory,
}

/// A member's sign of life. The inbox that it is answered to is new each time, so an answer cannot
/// be from before the question.
#[derive(Serialize, Deserialize)]
pub(crate) struct Beat {
    pub(crate) id: u64,
    pub(crate) member: FleetMember,
    /// The tables that it needs younger than some age.
    pub(crate) wanted: Vec<(String, Duration)>,
    /// The subjects of the snapshots that it is reading.
    pub(crate) reading: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Echo {
    /// How long after the beat's arrival the ages were taken.
    pub(crate) held: Duration,
    pub(crate) ages: Ages,
    /// They hold from here on.
    pub(crate) place: LogPlace,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    Echo(Echo),
    Place(LogPlace),
    Members(Vec<FleetMember>),
    Done,
}

/// An answer, or why there is none.
pub(crate) type Reply = Result<Answer, String>;

pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut frame = Frame::default();
    frame.add(value)?;
    Ok([envelope(), frame.end_here()?].concat())
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    frame::unpack(open_envelope(bytes)?)?.pop().ok_or_else(|| damaged("it is empty"))
}
