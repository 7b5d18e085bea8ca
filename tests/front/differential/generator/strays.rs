//! Expressions that the front need not answer. None fails for only some rows.

use super::Draft;
use super::scope::Scope;
use crate::front::differential::schema::{Column, Family};

impl<'a> Draft<'a> {
    pub(super) fn stray_condition(&mut self, scope: &Scope<'a>) -> String {
        let field = self.field(scope, |_| true);
        let (sql, operator) = (&field.sql, self.pick(&["=", "<>", "<", ">="]));
        match (field.column.family, self.below(8)) {
            (Family::Other, _) => {
                let text = self.sample(&field);
                format!("{sql} {operator} {}", self.operand(text, "unknown"))
            }
            (Family::Text, 0..3) => format!("{sql} ILIKE {}", self.pattern(&field)),
            (Family::Text, 3) => format!("lower({sql}) = lower({})", self.value(&field)),
            (Family::Text, 4) => {
                format!("{sql} COLLATE {} {operator} {}", self.identifier("C"), self.value(&field))
            }
            (Family::Integer, 0..3) => format!("{sql} % 3 {operator} 1"),
            (_, 0 | 1) => format!("coalesce({sql}, {}) {operator} {sql}", self.value(&field)),
            (_, 2) => {
                format!("{sql} BETWEEN SYMMETRIC {} AND {}", self.value(&field), self.value(&field))
            }
            (_, 3) => {
                format!("{sql} {operator} {} ({})", self.pick(&["SOME", "ALL"]), self.array(&field))
            }
            (_, 4) => format!("({sql}, 1) {operator} ({}, 1)", self.value(&field)),
            (_, 5) => format!("{sql}::text LIKE {}", self.pattern(&field)),
            _ if field.column.is_number() => {
                format!("{sql} {operator} {}", self.field(scope, Column::is_number).sql)
            }
            _ => format!("{sql} {operator} {}", self.field(scope, Column::is_compared).sql),
        }
    }

    pub(super) fn stray_output(&mut self, scope: &Scope<'a>) -> String {
        let field = self.field(scope, |_| true);
        let (sql, table) = (&field.sql, &scope.sources[0].name);
        match (field.column.family, self.below(10)) {
            (Family::Integer, 0..3) => format!("{sql} / 2"),
            (Family::Float | Family::Numeric, 0..3) => format!("-{sql}"),
            (Family::Text, 0) => format!("upper({sql})"),
            (Family::Text, 1) => format!("{sql} || 'x'"),
            (Family::Timestamp, 0..3) => self.cast(sql, "date"),
            (_, 0..3) => self.cast(sql, "text"),
            (_, 3 | 4) => self.cast(sql, "varchar(6)"),
            (_, 5) => format!("CASE WHEN {} THEN {sql} END", self.comparison(scope)),
            (_, 6) => self.pick(&["user", "current_schema", "count(*) OVER ()", "nowhere"]).into(),
            (_, 7) => table.clone(),
            (_, 8) => format!("{table}.{}", self.pick(&["count", "to_json", "tableoid"])),
            _ => format!("pg_typeof({sql})"),
        }
    }
}
