//! Fleets of real sidecars, on real NATS servers.

mod bank;
mod broker_faults;
mod changes;
mod elections;
mod joining;
mod log;
mod operations;
mod promises;
mod refusals;
mod rig;
mod security;
