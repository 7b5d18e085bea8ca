//! Filters as SQL conditions, with the meaning that they have locally.

use nearcopy_core::backend::{Expr, Field, Hop, Test};
use nearcopy_core::{Column, ErrorKind, Result, Table, Type};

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
                self.test(field.column(table), &value, test)?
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
        let Some((hop, rest)) = field.path.split_first() else {
            return Ok(self.column(alias, field.column(table)));
        };
        let (inner, related) = self.related(table, alias, hop, &Expr::Const(true))?;
        let value = self.field(
            &hop.target,
            &inner,
            &Field { path: rest.to_vec(), position: field.position },
        )?;
        Ok(self.dialect.subquery(field.column(table), &format!("SELECT {value} {related}")))
    }

    fn test(&mut self, column: &Column, value: &str, test: &Test) -> Result<String> {
        let (dialect, not) = (self.dialect, |holds: bool| if holds { "" } else { "NOT " });
        Ok(match test {
            Test::Null(wanted) if column.ty == Type::Other => {
                format!("{}({})", not(*wanted), dialect.is_null(&dialect.exact(column, value)))
            }
            Test::Null(wanted) => format!("{}({})", not(*wanted), dialect.is_null(value)),
            Test::In { values, negated, .. } => {
                let text = Column::new("", Type::Text);
                let typed = if column.ty == Type::Enum { &text } else { column };
                let list: Vec<_> = values.iter().map(|listed| self.value(typed, listed)).collect();
                let is_listed = self.is_among(column, &dialect.comparable(column, value), &list);
                if *negated { format!("NOT ({is_listed})") } else { is_listed }
            }
            Test::Compare(comparison, bound) => {
                let bound = self.value(column, bound);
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
