//! What a fleet carries, whether a member fits it, and which part the member takes.

mod fit;
mod memory;
mod projection;

pub(crate) use fit::{Share, require_same_role};
pub(crate) use memory::Memory;
pub(crate) use projection::{Projection, Projections};
