//! The way to the broker. Each call ends in a bounded time, and no error holds a credential.

mod address;
mod appender;
mod connection;
mod objects;
mod reader;
mod streams;

pub(crate) use appender::Appender;
pub(crate) use connection::{Broker, Unanswered, unavailable};
pub(crate) use reader::{Group, Groups, Silence, Stop};
pub(crate) use streams::LogState;
