//! Version 3.0 of PostgreSQL's protocol: frames, and the messages that the front reads or makes.

mod description;
mod frame;
mod peer;
pub(crate) mod reply;
pub(crate) mod request;
mod startup;

pub(crate) use description::{Description, Field};
pub(crate) use frame::{Frame, Framer, MAX_HELD, Malformed, Reader, put_message};
pub(crate) use peer::Peer;
pub(crate) use startup::{Opening, Startup};
