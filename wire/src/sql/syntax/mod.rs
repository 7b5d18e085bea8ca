//! The part of SELECT that the front knows, as a tree of its own.
//!
//! sqlparser reads many dialects. Its tree is taken apart with no wildcard over fields, so a clause
//! that a later version adds does not compile until it is refused or given a meaning.

mod expression;
mod query;
mod tokens;

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::scan::Scanned;
use crate::reason::{Cause, Reason};

/// How deep the parser may go.
const MAX_RECURSION: usize = 40;

pub(crate) fn parse(scanned: &Scanned<'_>) -> Result<Select, Reason> {
    let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(MAX_RECURSION);
    let mut parser = parser.with_tokens(tokens::translate(scanned)?);
    let query = parser.parse_query().ok().filter(|_| parser.peek_token_ref().token == Token::EOF);
    query::select(&*query.ok_or_else(|| unknown("syntax that the front cannot read"))?)
}

fn unknown(construct: &str) -> Reason {
    Cause::Syntax.about(construct)
}

#[derive(Debug)]
pub(crate) struct Select {
    pub(crate) is_distinct: bool,
    pub(crate) items: Vec<Item>,
    pub(crate) from: Vec<Joined>,
    pub(crate) filter: Option<Expr>,
    pub(crate) group: Vec<Expr>,
    pub(crate) having: Option<Expr>,
    pub(crate) order: Vec<Sort>,
    pub(crate) offset: Option<Expr>,
    pub(crate) limit: Option<Expr>,
}

#[derive(Debug)]
pub(crate) enum Item {
    /// `*`, or with a table's name `t.*`.
    All(Option<String>),
    One {
        expr: Expr,
        alias: Option<String>,
    },
}

/// One item of FROM.
#[derive(Debug)]
pub(crate) struct Joined {
    pub(crate) first: Source,
    pub(crate) joins: Vec<Join>,
}

#[derive(Debug)]
pub(crate) enum Source {
    Table { name: Name, alias: Option<String> },
    Subquery { select: Box<Select>, alias: String },
}

/// The name of a table or a type.
#[derive(Debug)]
pub(crate) struct Name {
    pub(crate) schema: Option<String>,
    pub(crate) name: String,
}

#[derive(Debug)]
pub(crate) struct Join {
    pub(crate) source: Source,
    pub(crate) is_left: bool,
    pub(crate) on: JoinOn,
}

#[derive(Debug)]
pub(crate) enum JoinOn {
    Nothing,
    Condition(Expr),
    Using(Vec<String>),
}

#[derive(Debug)]
pub(crate) struct Sort {
    pub(crate) expr: Expr,
    pub(crate) is_descending: bool,
    pub(crate) nulls_first: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Operator {
    pub(crate) fn needs_order(self) -> bool {
        !matches!(self, Self::Eq | Self::Ne)
    }

    /// The one that holds with the operands changed over.
    pub(crate) fn mirrored(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            Self::Eq | Self::Ne => self,
        }
    }

    /// The one that holds for two values just when this one does not.
    pub(crate) fn negated(self) -> Self {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            Self::Ge => Self::Lt,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Function {
    Count,
    Sum,
    Avg,
    Min,
    Max,
}

impl Function {
    const ALL: [Self; 5] = [Self::Count, Self::Sum, Self::Avg, Self::Min, Self::Max];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Count => "count",
            Self::Sum => "sum",
            Self::Avg => "avg",
            Self::Min => "min",
            Self::Max => "max",
        }
    }
}

#[derive(Debug)]
pub(crate) struct TypeName {
    /// The standard's names are given as those in `pg_catalog`.
    pub(crate) name: Name,
    pub(crate) modifiers: Vec<u32>,
    pub(crate) is_array: bool,
}

#[derive(Debug)]
pub(crate) enum Expr {
    /// With the names of its schema and table before its own, as far as they are given.
    Column(Vec<String>),
    /// By its place among the statement's literals.
    Literal(usize),
    /// By its number, from zero.
    Parameter(usize),
    /// A number that belongs to the shape, such as that in `ORDER BY 1`.
    Number(u32),
    Bool(bool),
    Null,
    Array(Vec<Expr>),
    Cast(Box<Expr>, TypeName),
    Negate(Box<Expr>),
    Concat(Box<[Expr; 2]>),
    Aggregate {
        function: Function,
        argument: Option<Box<Expr>>,
        is_distinct: bool,
    },
    Subquery(Box<Select>),

    Compare(Operator, Box<[Expr; 2]>),
    /// A value, and an array of which some element must compare so.
    Any(Operator, Box<[Expr; 2]>),
    In(Box<Expr>, Vec<Expr>),
    InSubquery(Box<Expr>, Box<Select>),
    Between(Box<[Expr; 3]>),
    Like {
        operands: Box<[Expr; 2]>,
        escape: Option<Box<Expr>>,
    },
    IsNull(Box<Expr>),
    /// `IS TRUE`, `IS FALSE`, or with none `IS UNKNOWN`.
    Is(Box<Expr>, Option<bool>),
    IsDistinct(Box<[Expr; 2]>),
    Exists(Box<Select>),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
}
