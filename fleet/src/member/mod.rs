//! A member that is not the relay.
//!
//! `start` finds where to read the log, and runs a `session` from there. In it, `apply` takes each
//! group to the copy, `loader` and `replay` make new copies, `beat` earns the copy its age, and
//! `vacancy` waits for the relay to go. `errands` are what the copy asks of the relay.

mod apply;
mod beat;
mod errands;
mod loader;
mod replay;
mod session;
mod snapshot;
mod start;
mod vacancy;

pub(crate) use errands::{Errands, ask_relay, relays_rows, review, roster};
pub(crate) use start::Follower;
pub(crate) use vacancy::Vacancy;
