//! Expressions whose names are looked up, and whose operands have the types that they are used as.

use nearcopy_core::Value;

use super::{Select, Source};
use crate::sql::syntax::Operator;
use crate::types::Conversion;

/// A place in the frame.
pub(crate) type Slot = usize;

#[derive(Clone, PartialEq)]
pub(crate) enum Term {
    Slot(Slot),
    Value(Value),
    /// The text of one of the statement's literals.
    Literal(usize),
    Parameter(usize),
    Convert(Box<Term>, Conversion),
    Array(Vec<Term>),
    Concat(Box<[Term; 2]>),
    /// A pattern, and the letter that escapes in it.
    Pattern(Box<[Term; 2]>),

    Compare(Operator, Box<[Term; 2]>),
    /// A value, and a sorted array of which some element must compare so.
    Any(Operator, Box<[Term; 2]>),
    /// With the slot of a constant [`Term::Pattern`].
    Like(Box<Term>, Slot),
    /// `IS TRUE`, `IS FALSE`, or with none `IS NULL`.
    Is(Box<Term>, Option<bool>),
    IsDistinct(Box<[Term; 2]>),
    Not(Box<Term>),
    And(Vec<Term>),
    Or(Vec<Term>),

    Exists(Box<Select>),
    /// The one value of a subquery's one row.
    Scalar(Box<Select>),
    /// An array with that of each row.
    Collect(Box<Select>),
}

impl Term {
    pub(super) fn converted(self, conversion: Conversion) -> Self {
        match conversion {
            Conversion::Keep => self,
            _ => Self::Convert(self.into(), conversion),
        }
    }

    /// The parts that must all be true.
    pub(super) fn into_conjuncts(self) -> Vec<Self> {
        match self {
            Self::And(parts) => parts.into_iter().flat_map(Self::into_conjuncts).collect(),
            other => vec![other],
        }
    }

    /// The terms just below it, those of a subquery included.
    pub(super) fn children(&self) -> Vec<&Self> {
        match self {
            Self::Slot(_) | Self::Value(_) | Self::Literal(_) | Self::Parameter(_) => Vec::new(),
            Self::Convert(inner, _)
            | Self::Like(inner, _)
            | Self::Is(inner, _)
            | Self::Not(inner) => {
                vec![inner]
            }
            Self::Array(parts) | Self::And(parts) | Self::Or(parts) => parts.iter().collect(),
            Self::Concat(pair)
            | Self::Pattern(pair)
            | Self::Compare(_, pair)
            | Self::Any(_, pair)
            | Self::IsDistinct(pair) => pair.iter().collect(),
            Self::Exists(select) | Self::Scalar(select) | Self::Collect(select) => select.terms(),
        }
    }

    /// Whether it reads a slot that passes `test`.
    pub(super) fn reads(&self, test: &impl Fn(Slot) -> bool) -> bool {
        match self {
            Self::Slot(slot) => test(*slot),
            _ => self.children().into_iter().any(|child| child.reads(test)),
        }
    }
}

impl Select {
    /// All that may read a row of a query around it. Each hint and key is a part of one of these.
    fn terms(&self) -> Vec<&Term> {
        let mut terms = Vec::from_iter(&self.filter);
        for join in &self.joins {
            terms.extend(join.outer_on.iter().flatten().chain(&join.filter));
            if let Source::Subquery { select, .. } = &join.source {
                terms.extend(select.terms());
            }
        }
        if let Some(grouping) = &self.grouping {
            terms.extend(grouping.keys.iter().map(|key| &key.value).chain(&grouping.having));
            terms.extend(grouping.aggregates.iter().map(|aggregate| &aggregate.argument.value));
        }
        terms.extend(self.computed.iter().map(|assignment| &assignment.term));
        terms.extend(self.order.iter().map(|sort| &sort.key));
        terms
    }
}
