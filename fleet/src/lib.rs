//! Fleets: many copies of one master, which pays for only one of them.
//!
//! [`Fleet`] is a layer around the master. One member, the *relay*, follows the master and writes
//! each commit of its copy to a log on NATS JetStream. The others mirror that log.
//!
//! | module | owns |
//! |---|---|
//! | `format` | every byte that reaches the broker |
//! | `broker` | the connection; appending to the log, reading it, and the snapshots' objects |
//! | `charter` | what a fleet carries, and whether a member fits it |
//! | `seat` | what this member knows of its fleet now |
//! | `member`, `relay`, `master` | one role each, and the calls that do reach the master |
//! | `layer` | nothing: it hands each call on |
//!
//! `docs/fleet.md` is the operator's manual, and `docs/architecture.md` has the protocol.

mod broker;
mod charter;
mod format;
mod layer;
mod life;
mod master;
mod member;
mod options;
mod relay;
mod seat;
mod setup;

pub use layer::Fleet;
pub use options::FleetOptions;
