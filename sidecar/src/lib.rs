//! The HTTP API, status page and command line of nearcopy.
//!
//! `service` says what each request means for a repository, `http` carries requests to it, and
//! `cli` starts both or talks to them.

mod cli;
mod http;
mod net;
mod postgres;
mod service;
mod stacks;

pub use cli::run;
pub use stacks::Stacks;
