//! Reaching a server as its own client would: its URL, its hosts, and TLS.
//!
//! The drivers refuse certificates that `psql` and `mariadb` take, each trusts other roots, and
//! none can be handed a stream. So encrypted connections are made here, and reach a driver through
//! a [`Relay`].

mod certificate;
mod chain;
mod hosts;
mod pace;
mod relay;
mod tls;
mod url;

pub(crate) use certificate::channel_binding;
pub(crate) use hosts::{Address, Hosts, Leave, Stream, Tenure};
pub(crate) use pace::Pace;
pub(crate) use relay::{Relay, pass_on};
pub(crate) use tls::{Roots, Tls, Verify};
pub(crate) use url::{ServerUrl, host_list};
