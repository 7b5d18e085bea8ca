//! Attempts to break the promises.

mod bank;
mod connections;
mod crashes;
mod disks;
mod races;
mod repeats;
