//! The HTTP front: listening, guarding, routing, and status codes.

mod call;
mod context;
mod dispatch;
pub(crate) mod fields;
mod guard;
mod handlers;
mod listener;
mod metrics;
mod openapi;
mod reply;
mod routes;
mod server;

pub(crate) use listener::{Connection, Listener, check};
pub(crate) use metrics::Metrics;
pub(crate) use routes::route_names;
pub(crate) use server::serve;
