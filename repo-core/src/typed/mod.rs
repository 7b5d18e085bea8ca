//! Structs as rows: a thin layer over any [`Repository`](crate::Repository).
//!
//! Derive [`Storable`], wrap a repository in a [`Database`], and ask that for the type's
//! [`Storage`]. `docs/library.md` lists the attributes.

pub mod adapter;
mod binding;
mod checked;
mod database;
mod lob;
mod model;
mod read;
mod record;
mod storage;
mod transaction;
mod write;

pub use crate::filter::parameter::{Parameter, Parameters};
pub use checked::argument::Argument;
pub use checked::attribute::{Attribute, Collection, Text};
pub use checked::condition::{Condition, Sort, SortTerm};
pub use checked::entry::{Entry, Keyed};
pub use database::{Context, Database, Registration};
pub use lob::{Blob, Clob, LargeField, Lob};
pub use model::field::Field;
pub use model::{Model, Storable};
pub use read::cursor::Cursor;
pub use read::list::ListView;
pub use read::map::MapView;
pub use read::member_map::MemberMap;
pub use read::select::Select;
pub use record::{FieldState, Record, Subset};
pub use storage::Storage;
pub use transaction::Tx;
pub use write::listener::FieldChange;
pub use write::trigger::{Change, Operation, Trigger};

/// What the derive macro's output uses. It is no part of the stable interface.
#[doc(hidden)]
pub mod derived {
    pub use super::model::embedded::{Embedded, List, list, members_of};
    pub use super::model::{FieldModel, Fields, JoinModel, Place, Role, Values};
    pub use super::read::join::{Target, target};
    pub mod constraint {
        pub use crate::typed::model::constraint::*;
    }
}
