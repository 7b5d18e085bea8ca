//! What both fronts stand on: sockets, TLS and threads.

mod socket;
mod threads;
mod tls;

pub(crate) use socket::{Socket, resolve};
pub(crate) use threads::Threads;
pub(crate) use tls::Certificate;
