//! What a plan must deliver.

use std::hash::{BuildHasher, Hash, Hasher};
use std::mem::discriminant;

use foldhash::quality::FixedState;
use nearcopy_core::backend::{Expr, Field, SortKey, Test};
use nearcopy_core::{Table, Value};

/// What is asked of one table.
#[derive(Clone)]
pub(super) struct Goal {
    pub(super) filter: Expr,
    /// A total order, or none.
    pub(super) order: Vec<SortKey>,
    /// The place in the order that rows must come after, as values and as a condition.
    pub(super) after: Option<(Vec<Value>, Expr)>,
    /// The columns that the caller reads; all, if none.
    pub(super) select: Option<Vec<usize>>,
    /// The most rows to find, with those that are then passed over.
    pub(super) limit: Option<u64>,
    pub(super) offset: u64,
}

impl Goal {
    pub(super) fn new(filter: Expr) -> Self {
        Self { filter, order: Vec::new(), after: None, select: None, limit: None, offset: 0 }
    }

    /// What a row must pass.
    pub(super) fn conditions(&self) -> impl Iterator<Item = &Expr> {
        [&self.filter].into_iter().chain(self.after.iter().map(|(_, condition)| condition))
    }

    /// The columns that the conditions read, in order and each once.
    pub(super) fn tested(&self) -> Vec<usize> {
        let mut tested = Vec::new();
        self.conditions().for_each(|condition| add_columns(condition, &mut tested));
        tested.sort_unstable();
        tested.dedup();
        tested
    }

    /// The columns that selecting, filtering and ordering read, unless all are selected.
    pub(super) fn needed(&self) -> Option<Vec<usize>> {
        let mut needed = self.select.clone()?;
        add_columns(&self.filter, &mut needed);
        needed.extend(self.order.iter().flat_map(|term| term.field.starts()));
        Some(needed)
    }

    /// A hash of all that the choice of an index depends on. There is none if that includes a value,
    /// as of a pattern, or another table.
    pub(super) fn shape(&self) -> Option<u64> {
        let mut hasher = FixedState::default().build_hasher();
        for conjunct in self.filter.conjuncts() {
            let Expr::Test(field, test) = conjunct else { return None };
            (field.as_own()?, discriminant(test)).hash(&mut hasher);
            match test {
                Test::Null(wanted) | Test::StartsWith(_, wanted) => wanted.hash(&mut hasher),
                Test::In { folded, negated, .. } => (folded.len(), negated).hash(&mut hasher),
                Test::Compare(comparison, _) => discriminant(comparison).hash(&mut hasher),
                Test::Contains(members, _, wanted) => (members, wanted).hash(&mut hasher),
                Test::Like(..) => return None,
            }
        }

        (self.order.len(), self.limit.is_some(), &self.select).hash(&mut hasher);
        for term in &self.order {
            (term.field.as_own()?, term.descending).hash(&mut hasher);
        }
        Some(hasher.finish())
    }

    /// Gives a goal with no order that of the key, by which repeated rows can be told.
    pub(super) fn ordered(mut self, table: &Table) -> Self {
        if self.order.is_empty() {
            self.order = table
                .key
                .iter()
                .map(|at| SortKey { field: Field::own(*at), descending: false })
                .collect();
        }
        self
    }
}

/// Adds the row's own columns that `filter` reads.
fn add_columns(filter: &Expr, out: &mut Vec<usize>) {
    match filter {
        Expr::Const(_) => {}
        Expr::Test(field, _) => out.extend(field.starts()),
        Expr::Exists(hop, ..) => out.extend(hop.columns.iter().map(|(here, _)| here)),
        Expr::And(parts) | Expr::Or(parts) => parts.iter().for_each(|part| add_columns(part, out)),
    }
}
