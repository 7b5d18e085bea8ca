//! A durable, indexed copy of SQL tables next to your application.
//!
//! Reads are answered from the copy. Writes go through to the master, under optimistic locking.
//! The copy outlives a master outage, and finds and repairs its own drift.
//!
//! ```no_run
//! use nearcopy::{Config, Query, Write};
//!
//! # async fn example() -> nearcopy::Result<()> {
//! let shop = nearcopy::open(&Config::new("postgres://app@localhost/shop", "data")).await?;
//! shop.write(&Write::insert("product").set("name", "Red mug")).await?;
//! let cheap = Query::parse("product", "price < ?")?.bind([10])?.all(&*shop).await?;
//! # Ok(()) }
//! ```
//!
//! [`open`] builds the default stack, `Replicated { master: Sql, replica: Cached(Local) }`. The
//! layers can also be put together by hand, and each is a [`Repository`] by itself.

mod fleet;
mod stack;

pub use async_trait::async_trait;
pub use nearcopy_cache::{CacheOptions, Cached};
pub use nearcopy_config::Config;
pub use nearcopy_core::*;
pub use nearcopy_derive::Storable;
#[cfg(feature = "fleet")]
pub use nearcopy_fleet::{Fleet, FleetOptions};
pub use nearcopy_local::{Local, LocalOptions};
pub use nearcopy_replicator::{Replicated, ReplicatorOptions};
pub use nearcopy_sql::{Follow, LentConnection, Sql, SqlConnectionCapability, SqlOptions, sqlx};
#[doc(hidden)]
pub use stack::master_for_setup;
pub use stack::{master, open, start};

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
