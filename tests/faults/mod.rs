//! Attempts to break the promises.

mod bank;
mod chaos;
mod connections;
mod crashes;
mod disks;
mod history;
mod splitting;
