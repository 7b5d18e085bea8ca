//! What both fronts stand on: sockets, TLS and threads.

mod paced;
mod socket;
mod threads;
mod tls;

pub(crate) use paced::Paced;
pub(crate) use socket::{Socket, resolve};
pub(crate) use threads::Threads;
pub(crate) use tls::Certificate;
