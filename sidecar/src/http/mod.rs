//! The HTTP front: listening, guarding, routing, status codes and JSON.
//!
//! A request passes `server`, `dispatch`, `routes` and one of the `handlers`, which calls the service.

mod body;
mod call;
mod context;
mod dispatch;
mod expand;
mod fields;
mod guard;
mod handlers;
pub(crate) mod json;
mod listener;
mod location;
mod metrics;
mod openapi;
mod portions;
mod reply;
mod request_log;
mod routes;
mod server;
mod streaming;
mod style;

pub(crate) use context::Context;
pub(crate) use listener::{Listener, check};
pub(crate) use metrics::Metrics;
pub(crate) use openapi::document as openapi_document;
pub(crate) use request_log::REQUEST_LOG;
pub(crate) use routes::route_names;
pub(crate) use server::serve;
