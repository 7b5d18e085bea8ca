//! What real databases hold: every type, any name, and the public samples.

mod access;
mod aggregates;
mod collations;
mod computed;
mod json_paths;
mod large_rows;
mod long_keys;
mod memory;
mod misfits;
mod patterns;
mod ranks;
mod samples;
mod tables;
mod timeouts;
mod types;
