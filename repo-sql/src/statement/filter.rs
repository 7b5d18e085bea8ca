//! Filters as SQL conditions, with the meaning that they have locally.

use nearcopy_core::backend::{Expr, Field, Hop, JsonKind, Ranking, Reading, Test};
use nearcopy_core::{Column, Error, ErrorKind, Result, Table, Type, Value};

use super::writer::Writer;

impl Writer<'_> {
    /// The condition that the row of `table` at `alias` belongs to it and passes `filter`.
    pub(super) fn condition(
        &mut self,
        table: &Table,
        alias: &str,
        filter: &Expr,
    ) -> Result<String> {
        self.expression(table, alias, &Expr::all([table.membership().clone(), filter.clone()]))
    }

    fn expression(&mut self, table: &Table, alias: &str, filter: &Expr) -> Result<String> {
        Ok(match filter {
            Expr::Const(value) => if *value { "1 = 1" } else { "1 = 0" }.to_owned(),
            Expr::Test(field, test) => {
                let value = self.field(table, alias, field)?;
                self.test(table, field, &value, test)?
            }
            Expr::Exists(hop, inner, wanted) => {
                let (_, related) = self.related(table, alias, hop, inner)?;
                format!("{}EXISTS (SELECT 1 {related})", if *wanted { "" } else { "NOT " })
            }
            Expr::And(parts) | Expr::Or(parts) => {
                let parts: Result<Vec<_>> =
                    parts.iter().map(|part| self.expression(table, alias, part)).collect();
                format!(
                    "({})",
                    parts?.join(if matches!(filter, Expr::And(_)) { " AND " } else { " OR " })
                )
            }
        })
    }

    /// A new alias, and the clauses that find the rows which `hop` leads to and that pass `filter`.
    fn related(
        &mut self,
        table: &Table,
        alias: &str,
        hop: &Hop,
        filter: &Expr,
    ) -> Result<(String, String)> {
        self.aliases += 1;
        let inner = format!("t{}", self.aliases);
        let mut clauses = format!("FROM {} AS {inner} WHERE ", self.dialect.source(&hop.target));
        for (here, there) in &hop.columns {
            let (here, there) = (&table.columns[*here], &hop.target.columns[*there]);
            let left = self.dialect.operand(there, &self.column(&inner, there));
            let right = self.dialect.operand(here, &self.column(alias, here));
            clauses += &(self.compare(there, &left, "=", &right) + " AND ");
        }
        clauses += &self.condition(&hop.target, &inner, filter)?;
        Ok((inner, clauses))
    }

    /// The value of a field. One that is reached through a join is null if there is no such row.
    pub(super) fn field(&mut self, table: &Table, alias: &str, field: &Field) -> Result<String> {
        let value = self.reach(table, alias, field)?;
        // Outside of any subquery, which would not pass on a collation.
        let is_time = field.lens.as_ref().is_some_and(|lens| lens.reading == Reading::Time);
        Ok(if is_time { self.dialect.as_time(&value) } else { value })
    }

    fn reach(&mut self, table: &Table, alias: &str, field: &Field) -> Result<String> {
        let Some((hop, rest)) = field.split_first() else {
            let source = field.source(table);
            let name = self.column(alias, source);
            return Ok(match field.lens.as_ref().map(|lens| &lens.reading) {
                None | Some(Reading::Time) => name,
                Some(Reading::Rank(_)) => self.dialect.ranked(source, &name),
                Some(Reading::Json(path, kind)) => {
                    self.dialect.json(source, &name, &path.steps, *kind, &mut self.parameters)
                }
            });
        };
        let (inner, related) = self.related(table, alias, hop, &Expr::Const(true))?;
        let value = self.reach(&hop.target, &inner, &rest)?;
        Ok(self.dialect.subquery(field.column(table), &format!("SELECT {value} {related}")))
    }

    /// What a field is compared with, for one of its values.
    fn comparand(&mut self, table: &Table, field: &Field, value: &Value) -> Result<String> {
        let column = field.column(table);
        let text = match (field.lens.as_ref().map(|lens| &lens.reading), &column.ty) {
            (Some(Reading::Rank(Ranking::SortedLabels(_))), _) => {
                return Ok(self.value(column, value));
            }
            (Some(Reading::Json(_, JsonKind::Number)), _) => {
                return Ok(self.dialect.json_number(column, value, &mut self.parameters));
            }
            (Some(Reading::Rank(ranking)), _) => ranking
                .spell(value)
                .ok_or_else(|| Error::invalid("`after` has no place in this order"))?,
            (None, Type::Other) if column.ranking.is_some() => value.to_string(),
            _ => return Ok(self.value(column, value)),
        };
        Ok(self.dialect.ranked_value(field.source(table), &text, &mut self.parameters))
    }

    fn test(&mut self, table: &Table, field: &Field, value: &str, test: &Test) -> Result<String> {
        let column = field.column(table);
        let (dialect, not) = (self.dialect, |holds: bool| if holds { "" } else { "NOT " });
        Ok(match test {
            Test::Null(wanted) if column.ty == Type::Other => {
                format!("{}({})", not(*wanted), dialect.is_null(&dialect.exact(column, value)))
            }
            Test::Null(wanted) => format!("{}({})", not(*wanted), dialect.is_null(value)),
            Test::In { values, negated, .. } => {
                // A text that is no label equals none, and is no error.
                let listed = |listed| match column.ty {
                    Type::Enum => Ok(self.value(&Column::new("", Type::Text), listed)),
                    _ => self.comparand(table, field, listed),
                };
                let list = values.iter().map(listed).collect::<Result<Vec<_>>>()?;
                let is_listed = self.is_among(column, &dialect.comparable(column, value), &list);
                if *negated { format!("NOT ({is_listed})") } else { is_listed }
            }
            Test::Compare(comparison, bound) => {
                let bound = self.comparand(table, field, bound)?;
                format!(
                    "{} {} {}",
                    dialect.exact(column, value),
                    comparison.symbol(),
                    dialect.exact(column, &bound)
                )
            }
            Test::StartsWith(prefix, wanted) => {
                let prefix = self.value(&Column::new("", Type::Text), &prefix.as_str().into());
                format!(
                    "({value} IS NOT NULL AND {}({}))",
                    not(*wanted),
                    dialect.starts_with(column, value, &prefix)
                )
            }
            Test::Like(pattern, true) => {
                dialect.like(column, value, pattern, &mut self.parameters)?
            }
            Test::Like(pattern, false) => {
                let is_like = dialect.like(column, value, pattern, &mut self.parameters)?;
                format!("({value} IS NOT NULL AND NOT ({is_like}))")
            }
            Test::Contains(..) => {
                let message = format!(
                    "column {}: a SQL master cannot be searched with contains or has_key",
                    column.name
                );
                return Err(ErrorKind::Unsupported.because(message));
            }
        })
    }
}
