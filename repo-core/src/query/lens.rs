//! Values that a query derives from a column's own.

use std::borrow::Cow;
use std::sync::Arc;

use crate::backend::Ranking;
use crate::{Column, ErrorKind, Result, Value};

/// What is read from a value.
#[derive(Clone, Debug, PartialEq)]
pub enum Reading {
    /// Its place in the master's order.
    Rank(Ranking),
}

/// A reading, and a column that describes its results.
#[derive(Debug, PartialEq)]
pub struct Lens {
    /// What is read.
    pub reading: Reading,
    pub(super) column: Column,
}

impl Lens {
    /// The ranks of `source`, if it has any.
    pub(super) fn ranks(source: &Column) -> Option<Arc<Self>> {
        let ranking = source.ranking.clone()?;
        let column =
            Column { nullable: source.nullable, ..Column::new(&source.name, ranking.ty()) };
        Some(Arc::new(Self { reading: Reading::Rank(ranking), column }))
    }

    pub(super) fn read<'a>(&self, value: &'a Value) -> Result<Cow<'a, Value>> {
        match (&self.reading, value) {
            (_, Value::Null) => Ok(Cow::Borrowed(value)),
            (Reading::Rank(ranking), _) => {
                // A copy takes in rows with a new label while it waits to be made again.
                let unknown = || {
                    ErrorKind::NotReady
                        .because(format!("the place of `{value}` in its order is not known yet"))
                };
                let rank = value.as_str().and_then(|text| ranking.rank(text));
                rank.map(Cow::Owned).ok_or_else(|| self.column.blame(unknown()))
            }
        }
    }
}
