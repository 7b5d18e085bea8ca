//! Making a plan of a SELECT: looking up its names, typing it as the master would, and ordering its joins.
//!
//! A plan works on a frame of values. Each column that it reads, each constant and each aggregate
//! has a slot there, so a subquery finds the row of the query around it in the same frame.

mod binder;
mod casts;
mod clauses;
mod conditions;
mod from;
mod joins;
mod level;
mod scope;
mod term;
mod typed;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nearcopy_core::Table;
use nearcopy_core::backend::SortKey;
pub(crate) use scope::Scope;
pub(crate) use term::{Slot, Term};

use crate::protocol::Description;
use crate::reason::Reason;
use crate::sql::syntax::{self, Function, Operator};
use crate::sql::{Escapes, Scanned};
use crate::types::Type;

/// Plans `text`, whose parameters have these types, or zero where the client leaves that open.
pub(crate) fn plan(text: &str, declared: &[u32], scope: &Scope) -> Result<Plan, Reason> {
    let scanned = Scanned::new(text, Escapes::Standard);
    let select = syntax::parse(&scanned)?;
    binder::Binder::new(scope, &scanned.literals(), declared)?.finish(&select)
}

pub(crate) struct Plan {
    pub(crate) parameters: Vec<Type>,
    /// What is computed once, in this order, before any row is read.
    pub(crate) constants: Vec<Assignment>,
    pub(crate) select: Select,
    /// The types of the select's outputs.
    pub(crate) columns: Vec<Type>,
    pub(crate) slots: usize,
    pub(crate) description: Arc<Description>,
    /// The names of the copies that it reads.
    pub(crate) tables: Vec<String>,
    /// Whether the master has given the statement the same description.
    pub(crate) is_confirmed: AtomicBool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Assignment {
    pub(crate) slot: Slot,
    pub(crate) term: Term,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Select {
    /// The conditions that read none of its sources.
    pub(crate) filter: Vec<Term>,
    /// Nested loops, the outermost first.
    pub(crate) joins: Vec<Join>,
    pub(crate) grouping: Option<Grouping>,
    /// Those of the outputs that have no slot yet.
    pub(crate) computed: Vec<Assignment>,
    pub(crate) outputs: Vec<Slot>,
    /// What tells rows apart, if each is to come once.
    pub(crate) distinct: Option<Vec<Term>>,
    /// Empty also if the first scan gives the order.
    pub(crate) order: Vec<Sort>,
    pub(crate) offset: Option<Slot>,
    pub(crate) limit: Option<Slot>,
    /// Whether each row of its one scan is a row of the result.
    pub(crate) is_plain_scan: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Join {
    pub(crate) source: Source,
    /// For a left join, its conditions. If no row meets them, there is one of nulls.
    pub(crate) outer_on: Option<Vec<Term>>,
    /// The other conditions that can be tested once this source has a row.
    pub(crate) filter: Vec<Term>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Source {
    Table(TableScan),
    Subquery { select: Box<Select>, slots: Vec<Slot> },
}

impl Source {
    /// Those that a row of it fills.
    pub(crate) fn slots(&self) -> &[Slot] {
        match self {
            Self::Table(TableScan { slots, .. }) | Self::Subquery { slots, .. } => slots,
        }
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct TableScan {
    pub(crate) table: Table,
    /// The columns that are read, and the slot of each.
    pub(crate) positions: Vec<usize>,
    pub(crate) slots: Vec<Slot>,
    pub(crate) hints: Vec<Hint>,
    /// The values of the primary key, if the hints give them all. The row is then fetched by them.
    pub(crate) key: Option<Vec<Term>>,
    pub(crate) order: Vec<SortKey>,
}

/// A condition that the store can use an index for. Each row that the plan wants meets it.
#[derive(Clone, PartialEq)]
pub(crate) enum Hint {
    Compare {
        position: usize,
        operator: Operator,
        value: Term,
    },
    Among {
        position: usize,
        values: Term,
    },
    Like {
        position: usize,
        pattern: Slot,
    },
    Null {
        position: usize,
        is_null: bool,
    },
    /// A row meets all hints of one of these.
    Either(Vec<Vec<Hint>>),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Grouping {
    pub(crate) keys: Vec<Key>,
    pub(crate) aggregates: Vec<Aggregate>,
    pub(crate) having: Option<Term>,
}

/// A value, and the form in which it is compared.
#[derive(Clone, PartialEq)]
pub(crate) struct Key {
    pub(crate) value: Term,
    pub(crate) compared: Term,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Aggregate {
    pub(crate) function: Function,
    pub(crate) argument: Key,
    pub(crate) is_distinct: bool,
    pub(crate) result: Type,
    pub(crate) slot: Slot,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Sort {
    pub(crate) key: Term,
    pub(crate) is_descending: bool,
    pub(crate) nulls_first: bool,
}
