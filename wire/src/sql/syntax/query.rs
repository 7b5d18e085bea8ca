//! The clauses of a query.

use sqlparser::ast;

use super::expression::expression;
use super::{Expr, Item, Join, JoinOn, Joined, Name, Select, Sort, Source, unknown};
use crate::reason::Reason;

fn refuse_if(is_there: bool, construct: &str) -> Result<(), Reason> {
    if is_there { Err(unknown(construct)) } else { Ok(()) }
}

fn each<A, B>(items: &[A], convert: impl Fn(&A) -> Result<B, Reason>) -> Result<Vec<B>, Reason> {
    items.iter().map(convert).collect()
}

fn optional(expr: Option<&ast::Expr>) -> Result<Option<Expr>, Reason> {
    expr.map(expression).transpose()
}

pub(super) fn select(query: &ast::Query) -> Result<Select, Reason> {
    let ast::Query {
        with,
        body,
        order_by,
        limit_clause,
        fetch,
        locks,
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators,
    } = query
    else {
        return Err(foreign());
    };
    refuse_if(with.is_some(), "WITH")?;
    refuse_if(!locks.is_empty() || !pipe_operators.is_empty(), "FOR UPDATE or the like")?;
    let ast::SetExpr::Select(body) = &**body else {
        return Err(unknown("UNION, VALUES or the like"));
    };

    let mut select = core(body)?;
    select.order = match order_by {
        None => Vec::new(),
        Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(sorts), interpolate: None }) => {
            each(sorts, sort)?
        }
        Some(_) => return Err(foreign()),
    };
    match limit_clause {
        None => {}
        Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
            select.limit = optional(limit.as_ref())?;
            select.offset = optional(offset.as_ref().map(|ast::Offset { value, rows: _ }| value))?;
        }
        Some(_) => return Err(foreign()),
    }
    match fetch {
        None => {}
        Some(ast::Fetch { with_ties: false, percent: false, quantity })
            if select.limit.is_none() =>
        {
            select.limit = optional(quantity.as_ref())?.or(Some(Expr::Number(1)));
        }
        Some(_) => return Err(unknown("WITH TIES")),
    }
    Ok(select)
}

fn foreign() -> Reason {
    unknown("a clause that the front does not know")
}

fn core(select: &ast::Select) -> Result<Select, Reason> {
    let ast::Select {
        select_token: _,
        optimizer_hints,
        distinct,
        select_modifiers: None,
        top: None,
        top_before_distinct: _,
        projection,
        exclude: None,
        into: None,
        from,
        lateral_views,
        prewhere: None,
        selection,
        connect_by,
        group_by: ast::GroupByExpr::Expressions(group, group_modifiers),
        cluster_by,
        distribute_by,
        sort_by,
        having,
        named_window,
        qualify: None,
        window_before_qualify: _,
        value_table_mode: None,
        flavor: ast::SelectFlavor::Standard,
    } = select
    else {
        return Err(foreign());
    };
    let lists = [
        optimizer_hints.len(),
        lateral_views.len(),
        connect_by.len(),
        group_modifiers.len(),
        cluster_by.len(),
        distribute_by.len(),
        sort_by.len(),
        named_window.len(),
    ];
    if lists != [0; _] || projection.is_empty() {
        return Err(foreign());
    }

    Ok(Select {
        is_distinct: match distinct {
            None | Some(ast::Distinct::All) => false,
            Some(ast::Distinct::Distinct) => true,
            Some(ast::Distinct::On(_)) => return Err(unknown("DISTINCT ON")),
        },
        items: each(projection, item)?,
        from: each(from, joined)?,
        filter: optional(selection.as_ref())?,
        group: each(group, expression)?,
        having: optional(having.as_ref())?,
        order: Vec::new(),
        offset: None,
        limit: None,
    })
}

fn item(item: &ast::SelectItem) -> Result<Item, Reason> {
    let is_plain = |options: &ast::WildcardAdditionalOptions| {
        *options == ast::WildcardAdditionalOptions::default()
    };
    Ok(match item {
        ast::SelectItem::UnnamedExpr(expr) => Item::One { expr: expression(expr)?, alias: None },
        ast::SelectItem::ExprWithAlias { expr, alias } => {
            Item::One { expr: expression(expr)?, alias: Some(alias.value.clone()) }
        }
        ast::SelectItem::Wildcard(options) if is_plain(options) => Item::All(None),
        ast::SelectItem::QualifiedWildcard(
            ast::SelectItemQualifiedWildcardKind::ObjectName(table),
            options,
        ) if is_plain(options) => Item::All(Some(bare_name(table)?)),
        _ => return Err(foreign()),
    })
}

pub(super) fn name(name: &ast::ObjectName) -> Result<Name, Reason> {
    use ast::ObjectNamePart::Identifier;
    match &name.0[..] {
        [Identifier(name)] => Ok(Name { schema: None, name: name.value.clone() }),
        [Identifier(schema), Identifier(name)] => {
            Ok(Name { schema: Some(schema.value.clone()), name: name.value.clone() })
        }
        _ => Err(unknown("a name with that of its database")),
    }
}

fn bare_name(given: &ast::ObjectName) -> Result<String, Reason> {
    match name(given)? {
        Name { schema: None, name } => Ok(name),
        _ => Err(foreign()),
    }
}

fn joined(ast::TableWithJoins { relation, joins }: &ast::TableWithJoins) -> Result<Joined, Reason> {
    let mut joined = match relation {
        // Joins bind from the left, so brackets around the first ones change nothing.
        ast::TableFactor::NestedJoin { table_with_joins, alias: None } => joined(table_with_joins)?,
        first => Joined { first: source(first)?, joins: Vec::new() },
    };
    joined.joins.extend(each(joins, join)?);
    Ok(joined)
}

fn join(join: &ast::Join) -> Result<Join, Reason> {
    use ast::JoinOperator::{CrossJoin, Inner, Join as Plain, Left, LeftOuter};
    let ast::Join { relation, global: false, join_operator } = join else { return Err(foreign()) };
    let (is_left, constraint) = match join_operator {
        Plain(constraint) | Inner(constraint) | CrossJoin(constraint) => (false, constraint),
        Left(constraint) | LeftOuter(constraint) => (true, constraint),
        _ => return Err(unknown("a right or full join")),
    };

    let on = match (constraint, matches!(join_operator, CrossJoin(_))) {
        (ast::JoinConstraint::None, true) => JoinOn::Nothing,
        (ast::JoinConstraint::On(condition), false) => JoinOn::Condition(expression(condition)?),
        (ast::JoinConstraint::Using(names), false) => JoinOn::Using(each(names, bare_name)?),
        _ => return Err(unknown("a natural or nested join")),
    };
    Ok(Join { source: source(relation)?, is_left, on })
}

fn source(factor: &ast::TableFactor) -> Result<Source, Reason> {
    match factor {
        ast::TableFactor::Table {
            name: table,
            alias: given,
            args: None,
            with_hints,
            version: None,
            with_ordinality: false,
            partitions,
            json_path: None,
            sample: None,
            index_directives,
            inheritance: None,
        } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => {
            Ok(Source::Table { name: name(table)?, alias: given.as_ref().map(alias).transpose()? })
        }
        ast::TableFactor::Derived {
            lateral: false,
            subquery,
            alias: Some(given),
            sample: None,
        } => Ok(Source::Subquery { select: select(subquery)?.into(), alias: alias(given)? }),
        _ => Err(unknown("an item of FROM that is neither a plain table nor a subquery")),
    }
}

fn alias(alias: &ast::TableAlias) -> Result<String, Reason> {
    match alias {
        ast::TableAlias { explicit: _, name, columns, at: None } if columns.is_empty() => {
            Ok(name.value.clone())
        }
        _ => Err(unknown("an alias with names for columns")),
    }
}

fn sort(sort: &ast::OrderByExpr) -> Result<Sort, Reason> {
    let ast::OrderByExpr {
        expr,
        options: ast::OrderByOptions { sort, nulls_first },
        with_fill: None,
    } = sort
    else {
        return Err(foreign());
    };
    let is_descending = match sort {
        None | Some(ast::OrderBySort::Asc) => false,
        Some(ast::OrderBySort::Desc) => true,
        Some(ast::OrderBySort::Using(_)) => return Err(unknown("ORDER BY with USING")),
    };
    let nulls_first = nulls_first.unwrap_or(is_descending);
    Ok(Sort { expr: expression(expr)?, is_descending, nulls_first })
}
