//! Structs as rows: a thin layer over any [`Repository`](crate::Repository).
//!
//! Derive [`Storable`], wrap a repository in a [`Database`], and ask that for the type's
//! [`Storage`]. `docs/library.md` lists the attributes.

pub mod adapter;
mod argument;
mod attribute;
mod binding;
mod condition;
mod constraint;
mod cursor;
mod database;
mod duplicate;
mod embedded;
mod entry;
mod field;
mod fit;
mod join;
mod list;
mod listener;
mod lob;
mod local_tables;
mod lookup;
mod map;
mod member_map;
mod model;
mod modify;
mod record;
mod retry;
mod select;
mod statement;
mod storage;
mod transaction;
mod trigger;
mod write;

pub use crate::filter::parameter::{Parameter, Parameters};
pub use argument::Argument;
pub use attribute::{Attribute, Collection, Text};
pub use condition::{Condition, Sort};
pub use cursor::Cursor;
pub use database::{Context, Database, Registration};
pub use entry::{Entry, Keyed};
pub use field::Field;
pub use list::ListView;
pub use listener::FieldChange;
pub use lob::{Blob, Clob, LargeField, Lob, LobIo};
pub use map::MapView;
pub use member_map::MemberMap;
pub use model::{Model, Storable};
pub use record::{FieldState, Record, Subset};
pub use select::Select;
pub use storage::Storage;
pub use transaction::Tx;
pub use trigger::{Change, Operation, Trigger};

/// What the derive macro's output uses. It is no part of the stable interface.
#[doc(hidden)]
pub mod derived {
    pub use super::embedded::{Embedded, List, list, members_of};
    pub use super::join::{Target, target};
    pub use super::model::{FieldModel, Fields, JoinModel, Place, Role, Values};
    pub mod constraint {
        pub use crate::typed::constraint::*;
    }
}
