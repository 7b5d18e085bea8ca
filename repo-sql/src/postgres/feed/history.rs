//! Telling whether a slot's log is still the one that the copy was made from.
//!
//! A master that is put back from a disk snapshot keeps its identifier, its timeline and its slot,
//! and writes other commits at the same positions. But its slot is as it was before the histories
//! parted. So the log is read from there, and must lead to the last commit that the copy has.
//!
//! ```text
//!          slot        snapshot      last commit   copy
//! ---------- | ---------- + ------------ c -------- |      the history that the copy has
//!                          \------- c' ------------------>  the one that the master has now
//! ```

use nearcopy_core::Result;
use nearcopy_core::backend::Waypoint;
use pgwire_replication::ReplicationEvent;

use super::decode::Decoder;
use super::read_ahead::ReadAhead;

/// Reads `log` from the slot's position up to `from`, and tells whether it has the same history.
pub(super) async fn leads_to(
    from: Waypoint,
    log: &mut ReadAhead,
    decoder: &mut Decoder,
) -> Result<bool> {
    let slot = decoder.at;
    let mut applied_before = Vec::new();
    while decoder.at.position < from.position {
        match log.next().await? {
            event @ ReplicationEvent::Begin { final_lsn, .. } if final_lsn.0 >= from.position.0 => {
                log.put_back(event);
                break;
            }
            event => decoder.decode(event, &mut applied_before)?,
        }
        applied_before.clear();
    }

    let [last_commit, _] = from.landmark;
    let expected = if last_commit > slot.position.0 { from.landmark } else { slot.landmark };
    Ok(decoder.at.landmark == expected)
}
