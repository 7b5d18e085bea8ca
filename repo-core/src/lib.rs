//! Values, schemas, queries and the traits that every nearcopy repository implements.
//!
//! A [`Repository`] stores [`Row`]s of [`Value`]s, described at run time by a [`Table`]. What is
//! not common to all repositories is a [`capability`]. Structs are stored through [`typed`].

pub mod capability;
mod clients;
mod command;
pub mod cursor;
mod error;
mod filter;
mod host;
mod large_objects;
mod query;
mod repository;
mod row;
mod schema;
mod task;
pub mod typed;
mod value;
mod write;

pub use command::{Command, IdempotencyKey, Receipt};
pub use error::{Error, ErrorKind, Result};
pub use filter::{Filter, Operand};
pub use query::{Aggregate, Expand, Expanded, Joined, Order, Page, PageToken, Plan, Query, Update};
pub use repository::{
    Commit, Isolation, Reader, Repository, RepositoryExt, Rows, Transaction, TransactionOptions,
};
pub use row::{Etag, Key, Row};
pub use schema::{
    Affinity, Case, Catalog, Collation, Column, ForeignKey, Index, Join, Members, OnDelete,
    Selection, Table, TableBuilder, TableRules, TableSchema, Type, Versioning,
};
pub use typed::{Database, Record, Storable, Storage, Tx};
pub use value::{DateTime, Decimal, Input, Integers, Value};
pub use write::{Write, Written};

/// What nearcopy's own layers need of each other. It is no part of the stable interface.
#[doc(hidden)]
pub mod backend {
    pub use crate::capability::definitions::{
        Attribute, Definitions, Grants, NamedType, Profile, Relation, Routine, Use, Volatility,
        ZoneOffset,
    };
    pub use crate::capability::feed::{ChangeFeedCapability, Coverage, Feed, FeedEvent, Waypoint};
    pub use crate::capability::follower::{Currency, FollowerCapability};
    pub use crate::capability::gateway::{
        Admission, Admitted, Duplex, GatewayCapability, Guest, Prompt, Proof,
    };
    pub use crate::capability::receipts::{ReceiptCapability, ReceiptName};
    pub use crate::capability::replica::{
        Applied, Batch, Change, Handle, ReplicaCapability, Summary, Visitor,
    };
    pub use crate::capability::sharing::{
        Ages, Changes, Entry, Errand, LogPlace, LogPoint, MembershipCapability, Mirror, MirrorLoad,
        MirrorStep, Office, Shortfall, Standing, Stretch, TableAge, TableSnapshot, Term,
    };
    pub use crate::capability::snapshot::{Scan, Snapshot, SnapshotCapability};
    pub use crate::capability::source::{
        Digests, Outcome, PageLimit, Probe, ScannedPage, Shortcut, SourceCapability,
    };
    pub use crate::capability::stand_in::{Login, StandInCapability};
    pub use crate::clients::budget::{Budget, Claim};
    pub use crate::clients::pace::Pace;
    pub use crate::cursor::runs::{Merge, Runs};
    pub use crate::error::{Violated, nearest, split_suggestions, unknown};
    #[cfg(feature = "simulation")]
    pub use crate::host::simulation;
    pub use crate::host::{now, random, spawn};
    pub use crate::large_objects::{
        LOCAL_PARTS, LargeColumns, Release, Releases, local_parts, new_object_number,
    };
    pub use crate::query::aggregate::Grouping;
    pub use crate::query::expand::{Collector, MAX_ANSWER_BYTES, Shape, answer_too_large};
    pub use crate::query::expr::{Comparison, Expr, Field, Hop, Related, Test};
    pub use crate::query::identity;
    pub use crate::query::lens::{JsonKind, JsonPath, Lens, Reading};
    pub use crate::query::page::page_within;
    pub use crate::query::pattern::{Pattern, Piece};
    pub use crate::query::projection::Projection;
    pub use crate::query::resolve::{Resolved, SortKey, Window};
    pub use crate::query::template::{Bound, Pager, Sink, Template};
    pub use crate::row::WeakRow;
    pub use crate::schema::{Discovered, Partition, Ranking, RowFilter, Slips};
    pub use crate::task::{blocking, detached, uncancellable};
    pub use crate::value::json_path::Step;
    pub use crate::value::lent::{Lent, LentRow, lend};
    pub use crate::value::lent_json::JsonWriter;
    pub use crate::value::sqlite_time::{NUMBER_MARK, sortable as sortable_time};
    pub use crate::value::total::Total;
    pub use crate::write::batch::{Failure, past_deadlocks, patience, run_writes};
    pub use crate::write::{Action, Mutation};

    /// The target of log lines about settings, which a sidecar writes whatever its log level is.
    pub const SETTINGS_LOG: &str = "nearcopy::settings";
}
