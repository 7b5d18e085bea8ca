//! A model of a SQL server with a log, and the repository that talks to it.

mod connection;
mod feed;
mod network;
mod server;
mod statement;
mod transaction;

pub(crate) use connection::Connection;
pub(crate) use server::{Author, Committed, Health, Server, Version};
