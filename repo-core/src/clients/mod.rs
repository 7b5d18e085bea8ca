//! What the fronts share to keep their clients from exhausting the process.

pub(crate) mod budget;
pub(crate) mod pace;
