//! Conditions on the columns in scope.

use super::Draft;
use super::scope::{Field, Scope};
use crate::front::differential::schema::{Column, Family};

/// A table with more rows than this is read only in part.
const LARGE: usize = 700;

impl<'a> Draft<'a> {
    /// A WHERE clause with a space before it, or nothing.
    pub(super) fn filter(&mut self, scope: &Scope<'a>) -> String {
        let mut conditions = scope.conditions.clone();
        let is_large = scope.sources.iter().any(|source| source.table.rows > LARGE);
        if is_large || self.chance(0.1) {
            conditions.push(self.key_range(scope));
        }
        if self.chance(if is_large { 0.5 } else { 0.9 }) {
            conditions.push(format!("({})", self.condition(scope, 2)));
        }
        if conditions.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", conditions.join(" AND "))
        }
    }

    /// Keeps few rows of the largest table.
    fn key_range(&mut self, scope: &Scope<'a>) -> String {
        let table =
            scope.sources.iter().map(|source| source.table).max_by_key(|it| it.rows).unwrap();
        let key = table.columns.iter().find(|column| column.is_key && column.is_number()).unwrap();
        let field = self.field(scope, |column| std::ptr::eq(column, key));
        match self.below(4) {
            0 => format!("{} = {}", field.sql, self.value(&field)),
            1 => format!("{} IN ({})", field.sql, self.list(&field)),
            _ => {
                let middle: i64 = key.values[field.row].as_ref().unwrap().parse().unwrap();
                let [low, high] = [-3, 15]
                    .map(|offset| self.operand(Some((middle + offset).to_string()), &key.ty));
                format!("{} BETWEEN {low} AND {high}", field.sql)
            }
        }
    }

    fn condition(&mut self, scope: &Scope<'a>, depth: usize) -> String {
        if depth == 0 || self.chance(0.55) {
            return match self.below(10) {
                _ if self.strays(0.4) => self.stray_condition(scope),
                0 => self.subquery_condition(scope),
                _ => self.comparison(scope),
            };
        }

        let first = self.condition(scope, depth - 1);
        match self.below(10) {
            0 => format!("NOT ({first})"),
            1 => format!("NOT {first}"),
            2 => format!("({first}) {}", self.truth_test()),
            3..6 => format!("{first} AND {}", self.condition(scope, depth - 1)),
            6..8 => format!("{first} OR {}", self.condition(scope, depth - 1)),
            _ => format!("({first} OR {})", self.condition(scope, depth - 1)),
        }
    }

    /// A condition without a subquery.
    pub(super) fn comparison(&mut self, scope: &Scope<'a>) -> String {
        let field = self.field(scope, Column::is_compared);
        let (sql, column, not) = (&field.sql, field.column, self.maybe(0.3, "NOT "));
        let operator = self.operator(column);

        match self.below(20) {
            0..5 if column.family == Family::Text => {
                format!("{sql}{} {not}LIKE {}", self.maybe(0.2, "::text"), self.pattern(&field))
            }
            0..3 if column.family == Family::Bool => format!("{not}{sql}"),
            3..5 if column.family == Family::Bool => format!("{sql} {}", self.truth_test()),
            0..2 if column.is_ordered => {
                format!("{sql} {not}BETWEEN {} AND {}", self.value(&field), self.value(&field))
            }
            5..8 => format!("{sql} {not}IN ({})", self.list(&field)),
            8 | 9 => format!(
                "{sql} {} ({})",
                self.pick(&["= ANY", "= ANY", "<> ALL"]),
                self.array(&field)
            ),
            10 => format!("{} IS {}NULL", self.field(scope, |_| true).sql, self.maybe(0.7, "NOT ")),
            11 => format!("{sql} IS {not}DISTINCT FROM {}", self.value(&field)),
            12 => format!("{} {operator} {sql}", self.value(&field)),
            13 => {
                let other = self.field(scope, |other| other.family == column.family);
                format!("{sql} {operator} {}", other.sql)
            }
            14 => match self
                .try_field(scope, |array| array.ty.strip_prefix('_') == Some(&column.ty))
            {
                Some(array) => {
                    let item = if self.chance(0.5) { self.value(&field) } else { sql.clone() };
                    format!("{item} {} ({})", self.pick(&["= ANY", "<> ALL"]), array.sql)
                }
                None => format!("{sql} {operator} {}", self.value(&field)),
            },
            15 if self.chance(0.5) => self.trap(&field),
            16 => format!("{} {operator} {}", self.widened(&field), self.value(&field)),
            _ => format!("{sql} {operator} {}", self.value(&field)),
        }
    }

    pub(super) fn operator(&mut self, column: &Column) -> &'static str {
        match column.is_ordered || self.strays(0.3) {
            true => self.pick(&["=", "=", "=", "<>", "<", "<=", ">", ">="]),
            false => self.pick(&["=", "=", "=", "<>", "!="]),
        }
    }

    fn truth_test(&mut self) -> String {
        format!(
            "IS {}{}",
            self.maybe(0.5, "NOT "),
            self.pick(&["TRUE", "FALSE", "UNKNOWN", "NULL"])
        )
    }

    fn list(&mut self, field: &Field) -> String {
        self.several(5, |draft| draft.value(field)).join(", ")
    }

    /// The field under a cast that loses nothing.
    pub(super) fn widened(&mut self, field: &Field) -> String {
        let ty = match field.column.family {
            Family::Integer => self.pick(&["int8", "numeric"]),
            Family::Float => "float8",
            Family::Text => self.pick(&["text", "varchar"]),
            Family::Other => return field.sql.clone(),
            _ => &field.column.ty,
        };
        self.cast(&field.sql, ty)
    }

    /// A comparison whose answer surprises.
    fn trap(&mut self, field: &Field) -> String {
        let tests: &[&str] = match field.column.family {
            _ if self.chance(0.2) => {
                return format!("{} NOT IN ({}, NULL)", field.sql, self.value(field));
            }
            Family::Integer => &[" = 99999999999", " < 99999999999", " = '99999999999'", " > 1.5"],
            Family::Float => {
                &[" = 0.1", " IN (0.1)", " IN (0.1, 0.2)", " = '0.1'", " = 0", " >= 'NaN'"]
            }
            Family::Text => {
                &[" = 'ab '", " = 'ab '::text", "::text = 'ab '", "::varchar(6) = 'abcdef'"]
            }
            _ => &[" = NULL", " <> NULL"],
        };
        format!("{}{}", field.sql, self.pick(tests))
    }
}
