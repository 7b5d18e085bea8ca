//! Getting at a MySQL server as its own client would.

mod endpoint;
mod handshake;
mod settings;

pub(super) use endpoint::{Dial, Endpoint};
