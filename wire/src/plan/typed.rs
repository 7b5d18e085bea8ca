//! Values with what the master knows of them before it runs the statement.

use super::Term;
use crate::types::Type;

/// The column that a value comes from, as far as comparing it goes.
#[derive(Clone)]
pub(super) struct Lineage {
    pub(super) name: String,
    pub(super) collation: u32,
    pub(super) is_deterministic: bool,
    pub(super) sorts_by_code_point: bool,
    pub(super) is_overloaded: bool,
    pub(super) is_domain: bool,
}

#[derive(Clone)]
pub(super) struct Typed {
    pub(super) term: Term,
    /// None for a string, a null or a parameter that takes its type from where it is used.
    pub(super) ty: Option<Type>,
    pub(super) modifier: i32,
    /// The table and the number of the column that it is, as it is.
    pub(super) origin: Option<(u32, i16)>,
    pub(super) lineage: Option<Lineage>,
}

impl Typed {
    pub(super) fn new(term: Term, ty: impl Into<Option<Type>>) -> Self {
        Self { term, ty: ty.into(), modifier: -1, origin: None, lineage: None }
    }
}

/// A column of a result.
#[derive(Clone)]
pub(super) struct Output {
    pub(super) name: String,
    pub(super) value: Typed,
}
