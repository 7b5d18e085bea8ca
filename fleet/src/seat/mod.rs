//! This member's place in its fleet.

mod admission;
mod state;

pub(crate) use state::{InOffice, Seat, Sighting};
