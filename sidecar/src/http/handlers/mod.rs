//! One function for each route: it reads the request, asks the service, and writes the reply.

pub(super) mod admin;
pub(super) mod aggregate;
pub(super) mod changes;
pub(super) mod overview;
pub(super) mod read;
pub(super) mod write;
