//! Filters as values: built in code or parsed from text, and not yet tied to a table.

pub(crate) mod parameter;
mod parse;

use std::str::FromStr;

use crate::{Error, Input, Result, Value};

use parameter::Parameters;
pub(crate) use parse::parse_path;

/// A condition on rows.
///
/// ```
/// # use nearcopy_core::Filter;
/// let parsed = Filter::parse("name = ? | !(age < ?)")?.bind(["Kim", "18"])?;
/// let built = Filter::column("name").eq("Kim").or(!Filter::column("age").lt("18"));
/// assert_eq!(parsed, built);
/// # Ok::<(), nearcopy_core::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Filter(pub(crate) Node);

#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub(crate) enum Node {
    /// The parameter is `None` while its `?` is unbound.
    Compare(Vec<String>, Operator, Option<Input>),
    Exists(Vec<String>, Box<Node>),
    Not(Box<Node>),
    And(Vec<Node>),
    Or(Vec<Node>),
    /// What could not be made into a comparison, and why. It fails the query.
    Refused(String),
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub(crate) enum Operator {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    In,
    StartsWith,
    Like,
    Ilike,
    Contains,
    HasKey,
    /// Equality with a value that came from the master, which is faithful on every type.
    Refers,
}

impl Filter {
    /// The filter that every row passes.
    pub fn all() -> Self {
        Self(Node::And(Vec::new()))
    }

    /// Parses text such as `last_name = ? | (age >= ? & age < ?)`.
    pub fn parse(text: &str) -> Result<Self> {
        parse::parse(text).map(Self)
    }

    pub(crate) fn refused(error: Error) -> Self {
        Self(Node::Refused(error.message().to_owned()))
    }

    /// Starts a comparison of the column with this exact name.
    pub fn column(name: impl Into<String>) -> Operand {
        Operand(vec![name.into()])
    }

    /// Starts a comparison of a column reached through joins, as `["album", "artist", "name"]`.
    /// Past a JSON column it goes on into the document, as `["specs", "sizes", "[0]"]`.
    pub fn path(names: impl IntoIterator<Item = impl Into<String>>) -> Operand {
        Operand(names.into_iter().map(Into::into).collect())
    }

    /// Passes rows for which some row along `join` passes `filter`.
    pub fn exists(join: impl Into<String>, filter: Self) -> Self {
        Self(Node::Exists(vec![join.into()], filter.0.into()))
    }

    /// Passes rows that pass both.
    pub fn and(self, other: Self) -> Self {
        Self(Node::And(match self.0 {
            Node::And(parts) => parts.into_iter().chain([other.0]).collect(),
            node => vec![node, other.0],
        }))
    }

    /// Passes rows that pass either.
    pub fn or(self, other: Self) -> Self {
        Self(Node::Or(match self.0 {
            Node::Or(parts) => parts.into_iter().chain([other.0]).collect(),
            node => vec![node, other.0],
        }))
    }

    /// A copy with `values` in place of the first unbound `?`s.
    pub fn bind(&self, values: impl IntoIterator<Item = impl Into<Input>>) -> Result<Self> {
        let mut bound = self.clone();
        let mut values = values.into_iter().map(Into::into);
        bound.0.bind(&mut values);
        match values.count() {
            0 => Ok(bound),
            extra => Err(too_many(extra)),
        }
    }

    /// The same, with values of mixed types, as in `("Oslo", 1.5, &ids)`.
    pub fn bind_with(&self, values: impl Parameters) -> Result<Self> {
        self.bind(values.to_values())
    }

    /// The value of each comparison in turn, with `parameters` for those that have none.
    pub(crate) fn values<'a>(&'a self, parameters: &'a [Input]) -> Result<Vec<&'a Input>> {
        let mut parameters = parameters.iter();
        let mut values = Vec::new();
        self.0.values(&mut parameters, &mut values)?;
        match parameters.len() {
            0 => Ok(values),
            extra => Err(too_many(extra)),
        }
    }
}

fn too_many(extra: usize) -> Error {
    Error::invalid(format!("{extra} more parameters than the filter has `?`s"))
}

impl Node {
    fn values<'a>(
        &'a self,
        parameters: &mut std::slice::Iter<'a, Input>,
        out: &mut Vec<&'a Input>,
    ) -> Result<()> {
        match self {
            Self::Compare(names, _, value) => {
                let unbound = || format!("no value is bound to the `?` of {}", names.join("."));
                let value = value.as_ref().or_else(|| parameters.next());
                out.push(value.ok_or_else(|| Error::invalid(unbound()))?);
                Ok(())
            }
            Self::Exists(_, inner) | Self::Not(inner) => inner.values(parameters, out),
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().try_for_each(|part| part.values(parameters, out))
            }
            Self::Refused(_) => Ok(()),
        }
    }

    fn bind(&mut self, values: &mut impl Iterator<Item = Input>) {
        match self {
            Self::Compare(_, _, parameter @ None) => *parameter = values.next(),
            Self::Compare(..) | Self::Refused(_) => {}
            Self::Exists(_, inner) | Self::Not(inner) => inner.bind(values),
            Self::And(parts) | Self::Or(parts) => parts.iter_mut().for_each(|p| p.bind(values)),
        }
    }
}

impl std::ops::Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        Self(Node::Not(self.0.into()))
    }
}

impl FromStr for Filter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

/// The left side of a comparison.
#[derive(Clone, Debug)]
#[must_use]
pub struct Operand(Vec<String>);

macro_rules! comparisons {
    ($($(#[$doc:meta])* $name:ident => $operator:ident,)+) => {$(
        $(#[$doc])*
        pub fn $name(self, value: impl Into<Input>) -> Filter {
            Filter(Node::Compare(self.0, Operator::$operator, Some(value.into())))
        }
    )+};
}

impl Operand {
    comparisons! {
        /// `=`, or with null `IS NULL`.
        eq => Eq,
        /// `!=`, or with null `IS NOT NULL`.
        ne => Ne,
        /// `<`.
        lt => Lt,
        /// `<=`.
        le => Le,
        /// `>`.
        gt => Gt,
        /// `>=`.
        ge => Ge,
        /// Begins with exactly these code points.
        starts_with => StartsWith,
        /// Matches a pattern, in which `%` is any letters, `_` is one, and `\` escapes.
        like => Like,
        /// The same, whatever the letters' case.
        ilike => Ilike,
        /// Is a list or set with this element, or a map with this value.
        contains => Contains,
        /// Is a map with this key.
        has_key => HasKey,
    }

    /// `IS NULL`.
    pub fn is_null(self) -> Filter {
        self.eq(Value::Null)
    }

    /// `IS NOT NULL`.
    pub fn is_not_null(self) -> Filter {
        self.ne(Value::Null)
    }

    /// Equal to one of `values`.
    pub fn is_in(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter {
        let list = Value::Array(values.into_iter().map(Into::into).collect());
        Filter(Node::Compare(self.0, Operator::In, Some(list.into())))
    }

    /// Equal to a value read from a row, which can be tested on a column of any type.
    pub fn refers_to(self, value: Value) -> Filter {
        Filter(Node::Compare(self.0, Operator::Refers, Some(value.into())))
    }
}
