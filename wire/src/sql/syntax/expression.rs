//! Expressions.
//!
//! sqlparser does not rank all operators as PostgreSQL does. So a test may be an operand of another
//! only in brackets, which leaves nothing to rank but AND, OR and NOT.

use sqlparser::ast::{self, BinaryOperator};

use super::query::{name, select};
use super::tokens::LITERAL;
use super::{Expr, Function, Name, Operator, TypeName, unknown};
use crate::reason::{Cause, Reason};

/// The longest chain of casts or of `||`.
const MAX_CHAIN: usize = 8;
/// Without quotes, these are no columns.
const SPECIAL: [&str; 13] = [
    "current_catalog",
    "current_date",
    "current_role",
    "current_schema",
    "current_time",
    "current_timestamp",
    "current_user",
    "default",
    "localtime",
    "localtimestamp",
    "session_user",
    "system_user",
    "user",
];

fn negated_if(is_negated: bool, expr: Expr) -> Expr {
    if is_negated { Expr::Not(expr.into()) } else { expr }
}

fn operands<const N: usize>(exprs: [&ast::Expr; N]) -> Result<Box<[Expr; N]>, Reason> {
    let converted = exprs.into_iter().map(operand).collect::<Result<Box<[_]>, _>>()?;
    converted.try_into().map_err(|_| other())
}

fn other() -> Reason {
    unknown("an expression that the front does not compute")
}

pub(super) fn expression(expr: &ast::Expr) -> Result<Expr, Reason> {
    use ast::Expr as Given;
    let is = |expr, truth| operand(expr).map(|operand| Expr::Is(operand.into(), truth));
    let not = |expr| negated_if(true, expr);
    Ok(match expr {
        Given::BinaryOp { op: joiner @ BinaryOperator::And, .. } => Expr::And(chain(expr, joiner)?),
        Given::BinaryOp { op: joiner @ BinaryOperator::Or, .. } => Expr::Or(chain(expr, joiner)?),
        Given::UnaryOp { op: ast::UnaryOperator::Not, expr } => not(expression(expr)?),
        Given::BinaryOp { left, op, right } if *op != BinaryOperator::StringConcat => {
            Expr::Compare(operator(op)?, operands([left, right])?)
        }
        Given::AnyOp { left, compare_op, right, is_some: _ } => {
            any(operator(compare_op)?, left, right)?
        }
        Given::AllOp { left, compare_op, right } => {
            not(any(operator(compare_op)?.negated(), left, right)?)
        }
        Given::In { expr, target, negated, global: false } => {
            let value = operand(expr)?.into();
            let test = match target {
                ast::InTarget::List(items) if !items.is_empty() => {
                    Expr::In(value, items.iter().map(operand).collect::<Result<_, _>>()?)
                }
                ast::InTarget::Subquery(query) => Expr::InSubquery(value, select(query)?.into()),
                _ => return Err(other()),
            };
            negated_if(*negated, test)
        }
        Given::Between { expr, negated, low, high } => {
            negated_if(*negated, Expr::Between(operands([expr, low, high])?))
        }
        Given::Like { negated, any: false, expr, pattern, escape_char } => {
            let escape = escape_char.as_deref().map(operand).transpose()?.map(Box::new);
            negated_if(*negated, Expr::Like { operands: operands([expr, pattern])?, escape })
        }
        Given::ILike { .. } => return Err(unknown("ILIKE")),
        Given::IsNull(expr) => Expr::IsNull(operand(expr)?.into()),
        Given::IsNotNull(expr) => not(Expr::IsNull(operand(expr)?.into())),
        Given::IsTrue(expr) => is(expr, Some(true))?,
        Given::IsNotTrue(expr) => not(is(expr, Some(true))?),
        Given::IsFalse(expr) => is(expr, Some(false))?,
        Given::IsNotFalse(expr) => not(is(expr, Some(false))?),
        Given::IsUnknown(expr) => is(expr, None)?,
        Given::IsNotUnknown(expr) => not(is(expr, None)?),
        Given::IsDistinctFrom(left, right) => Expr::IsDistinct(operands([left, right])?),
        Given::IsNotDistinctFrom(left, right) => not(Expr::IsDistinct(operands([left, right])?)),
        Given::Exists { subquery, negated: true } => not(Expr::Exists(select(subquery)?.into())),
        _ => operand(expr)?,
    })
}

/// The parts of a chain of AND or of OR, which may be long.
fn chain(mut expr: &ast::Expr, joiner: &BinaryOperator) -> Result<Vec<Expr>, Reason> {
    let mut parts = Vec::new();
    while let ast::Expr::BinaryOp { left, op, right } = expr
        && op == joiner
    {
        parts.push(expression(right)?);
        expr = left;
    }
    parts.push(expression(expr)?);
    parts.reverse();
    Ok(parts)
}

fn any(operator: Operator, value: &ast::Expr, among: &ast::Expr) -> Result<Expr, Reason> {
    match among {
        ast::Expr::Subquery(query) if operator == Operator::Eq => {
            Ok(Expr::InSubquery(operand(value)?.into(), select(query)?.into()))
        }
        ast::Expr::Subquery(_) => Err(unknown("ANY or ALL of a subquery")),
        _ => Ok(Expr::Any(operator, operands([value, among])?)),
    }
}

fn operator(op: &BinaryOperator) -> Result<Operator, Reason> {
    Ok(match op {
        BinaryOperator::Eq => Operator::Eq,
        BinaryOperator::NotEq => Operator::Ne,
        BinaryOperator::Lt => Operator::Lt,
        BinaryOperator::LtEq => Operator::Le,
        BinaryOperator::Gt => Operator::Gt,
        BinaryOperator::GtEq => Operator::Ge,
        _ => return Err(unknown(&format!("the operator {op}"))),
    })
}

fn operand(expr: &ast::Expr) -> Result<Expr, Reason> {
    linked(expr, MAX_CHAIN)
}

/// An operand that may be a chain of at most `links` casts or `||`.
fn linked(expr: &ast::Expr, links: usize) -> Result<Expr, Reason> {
    use ast::Expr as Given;
    let inner = |expr| linked(expr, links.checked_sub(1).ok_or(Cause::Size)?);
    let is_operation =
        |expr: &Given| matches!(expr, Given::BinaryOp { .. } | Given::UnaryOp { .. });
    Ok(match expr {
        Given::Nested(inside) => expression(inside)?,
        Given::Identifier(name) => column(std::slice::from_ref(name))?,
        Given::CompoundIdentifier(names) => column(names)?,
        Given::Value(value) => constant(&value.value)?,
        Given::TypedString(ast::TypedString { data_type, value, uses_odbc_syntax: false }) => {
            Expr::Cast(constant(&value.value)?.into(), type_name(data_type)?)
        }
        Given::Cast { kind: ast::CastKind::Cast, expr, data_type, format: None } => {
            Expr::Cast(expression(expr)?.into(), type_name(data_type)?)
        }
        Given::Cast { kind: ast::CastKind::DoubleColon, expr, data_type, format: None }
            if !is_operation(expr) =>
        {
            Expr::Cast(inner(expr)?.into(), type_name(data_type)?)
        }
        Given::UnaryOp { op: ast::UnaryOperator::Minus, expr } if !is_operation(expr) => {
            Expr::Negate(inner(expr)?.into())
        }
        Given::BinaryOp { left, op: BinaryOperator::StringConcat, right } => {
            Expr::Concat([inner(left)?, inner(right)?].into())
        }
        Given::Array(ast::Array { elem, named: true }) => {
            Expr::Array(elem.iter().map(operand).collect::<Result<_, _>>()?)
        }
        Given::Function(call) => aggregate(call)?,
        Given::Subquery(query) => Expr::Subquery(select(query)?.into()),
        Given::Exists { subquery, negated: false } => Expr::Exists(select(subquery)?.into()),
        Given::Case { .. } => return Err(unknown("CASE")),
        Given::Collate { .. } => return Err(unknown("COLLATE")),
        Given::BinaryOp { op, .. } => {
            return Err(unknown(&format!("the operator {op} in an operand")));
        }
        _ => return Err(other()),
    })
}

fn column(names: &[ast::Ident]) -> Result<Expr, Reason> {
    match names.first() {
        Some(first) if first.quote_style.is_none() && SPECIAL.contains(&first.value.as_str()) => {
            Err(Cause::Function.about(&first.value))
        }
        _ => Ok(Expr::Column(names.iter().map(|name| name.value.clone()).collect())),
    }
}

fn constant(value: &ast::Value) -> Result<Expr, Reason> {
    let converted = match value {
        ast::Value::Null => Some(Expr::Null),
        ast::Value::Boolean(truth) => Some(Expr::Bool(*truth)),
        ast::Value::Number(digits, false) => digits.parse().ok().map(Expr::Number),
        ast::Value::Placeholder(text) => match text.split_at_checked(1) {
            Some(("$", number)) => number
                .parse::<u16>()
                .ok()
                .and_then(|n| n.checked_sub(1))
                .map(|n| Expr::Parameter(n.into())),
            _ => text.strip_prefix(LITERAL).and_then(|place| place.parse().ok()).map(Expr::Literal),
        },
        _ => None,
    };
    converted.ok_or_else(other)
}

fn aggregate(call: &ast::Function) -> Result<Expr, Reason> {
    let Name { schema, name } = name(&call.name)?;
    let known = Function::ALL.into_iter().find(|function| function.name() == name);
    let known = known.filter(|_| schema.is_none_or(|schema| schema == "pg_catalog"));
    let function = known.ok_or_else(|| Cause::Function.about(&name))?;

    let refusal = || unknown("an aggregate with FILTER, OVER or an order");
    let ast::Function {
        name: _,
        uses_odbc_syntax: false,
        parameters: ast::FunctionArguments::None,
        args:
            ast::FunctionArguments::List(ast::FunctionArgumentList {
                duplicate_treatment,
                args,
                clauses,
            }),
        within_group,
        filter: None,
        null_treatment: None,
        over: None,
    } = call
    else {
        return Err(refusal());
    };
    if !clauses.is_empty() || !within_group.is_empty() {
        return Err(refusal());
    }

    let argument = match &args[..] {
        [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr))] => {
            Some(expression(expr)?.into())
        }
        [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)]
            if function == Function::Count && duplicate_treatment.is_none() =>
        {
            None
        }
        _ => return Err(other()),
    };
    let is_distinct = *duplicate_treatment == Some(ast::DuplicateTreatment::Distinct);
    Ok(Expr::Aggregate { function, argument, is_distinct })
}

fn type_name(given: &ast::DataType) -> Result<TypeName, Reason> {
    let refusal = || Cause::Type.about(format!("a cast to {}", given.to_string().to_lowercase()));
    let (element, is_array) = match given {
        ast::DataType::Array(ast::ArrayElemTypeDef::SquareBracket(element, None)) => {
            (&**element, true)
        }
        _ => (given, false),
    };
    if let ast::DataType::Custom(custom, modifiers) = element {
        let plain = TypeName { name: name(custom)?, modifiers: Vec::new(), is_array };
        return if modifiers.is_empty() { Ok(plain) } else { Err(refusal()) };
    }

    // sqlparser has a variant for each spelling in any dialect, and prints it as it was written.
    let text = element.to_string().to_lowercase();
    let (words, modifiers) =
        text.strip_suffix(')').and_then(|rest| rest.split_once('(')).unwrap_or((&text, ""));
    let modifiers = modifiers.split_terminator(',').map(|number| number.trim().parse());
    let modifiers = modifiers.collect::<Result<_, _>>().map_err(|_| refusal())?;
    let standard = match words {
        "boolean" => "bool",
        "smallint" => "int2",
        "int" | "integer" => "int4",
        "bigint" => "int8",
        "real" => "float4",
        "float" | "double precision" => "float8",
        "dec" | "decimal" => "numeric",
        "character varying" | "char varying" => "varchar",
        "time without time zone" => "time",
        "timestamp without time zone" => "timestamp",
        "timestamp with time zone" => "timestamptz",
        // Without a length, these cut to one letter or bit.
        "char" | "character" | "bit" => return Err(refusal()),
        _ => {
            return Ok(TypeName {
                name: Name { schema: None, name: words.into() },
                modifiers,
                is_array,
            });
        }
    };
    let name = Name { schema: Some("pg_catalog".into()), name: standard.into() };
    Ok(TypeName { name, modifiers, is_array })
}
