//! Values that a query derives from a column's own.

use std::borrow::Cow;
use std::sync::Arc;

use crate::backend::Ranking;
use crate::value::json_path::{self, Repeated, Step};
use crate::value::{sqlite_number, sqlite_time};
use crate::{Affinity, Column, ErrorKind, Result, Type, Value};

/// What is read from a value.
#[derive(Clone, Debug, PartialEq)]
pub enum Reading {
    /// Its place in the master's order.
    Rank(Ranking),
    /// What a path leads to in a JSON document, if it is of this kind, and otherwise null.
    Json(JsonPath, JsonKind),
    /// The time that a value of SQLite stands for, as text that sorts.
    Time,
}

/// A place in a JSON document.
#[derive(Clone, Debug, PartialEq)]
pub struct JsonPath {
    /// At least one.
    pub steps: Vec<Step>,
    repeated: Repeated,
}

/// What is looked for at a path. Each kind has a type of its own, so SQL can compare it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JsonKind {
    /// A number.
    Number,
    /// A string.
    Text,
    /// A boolean, as the text `false` or `true`.
    Truth,
    /// Anything but null, as JSON. SQL only tests whether it is there.
    Any,
}

impl JsonKind {
    /// The kinds of scalar, in the order that they sort in.
    pub(super) const SCALARS: [Self; 3] = [Self::Number, Self::Text, Self::Truth];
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

    /// The times in `source`, a column of SQLite.
    pub(super) fn times(source: &Column) -> Arc<Self> {
        let text = Column::new(&source.name, Type::Dynamic(Affinity::Text));
        Arc::new(Self {
            reading: Reading::Time,
            column: Column { nullable: source.nullable, ..text },
        })
    }

    /// The values of this `kind` that `steps` lead to in `source`.
    pub(super) fn json(source: &Column, steps: &[Step], kind: JsonKind) -> Arc<Self> {
        let is_sqlite = matches!(source.ty, Type::Dynamic(_));
        let ty = match kind {
            JsonKind::Any => Type::Json,
            JsonKind::Number if is_sqlite => Type::Dynamic(Affinity::Numeric),
            JsonKind::Number => Type::Decimal,
            _ if is_sqlite => Type::Dynamic(Affinity::Text),
            _ => Type::Text,
        };
        let name = steps.iter().fold(source.name.clone(), |name, step| format!("{name}{step}"));

        let is_mariadb = source.declared == "longtext";
        let repeated = if is_sqlite || is_mariadb { Repeated::First } else { Repeated::Last };
        let path = JsonPath { steps: steps.to_vec(), repeated };
        Arc::new(Self {
            reading: Reading::Json(path, kind),
            column: Column::new(name, ty).nullable(),
        })
    }

    fn read_json(&self, document: &str, path: &JsonPath, kind: JsonKind) -> Option<Value> {
        let found = json_path::find(document, &path.steps, path.repeated)?;
        if kind == JsonKind::Any {
            return Some(Value::Json(found.to_owned()));
        }
        match (kind, json_path::scalar(found)?) {
            (JsonKind::Number, Value::Decimal(_)) if self.column.ty != Type::Decimal => {
                sqlite_number(found)
            }
            (JsonKind::Number, number @ Value::Decimal(_)) => Some(number),
            (JsonKind::Text, text @ Value::Text(_)) => Some(text),
            (JsonKind::Truth, Value::Bool(_)) => Some(found.into()),
            _ => None,
        }
    }

    pub(super) fn read<'a>(&self, value: &'a Value) -> Result<Cow<'a, Value>> {
        match (&self.reading, value) {
            (_, Value::Null) => Ok(Cow::Borrowed(value)),
            (Reading::Json(path, kind), Value::Json(document) | Value::Text(document)) => {
                Ok(Cow::Owned(self.read_json(document, path, *kind).into()))
            }
            (Reading::Json(..), _) => Ok(Cow::Owned(Value::Null)),
            (Reading::Time, _) => Ok(Cow::Owned(sqlite_time::sortable(value))),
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
