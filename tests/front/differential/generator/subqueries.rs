//! Subqueries along foreign keys.

use super::Draft;
use super::scope::Scope;
use crate::front::differential::schema::Column;

impl<'a> Draft<'a> {
    pub(super) fn subquery_condition(&mut self, scope: &Scope<'a>) -> String {
        let near = &scope.sources[self.below(scope.sources.len())];
        let Some(step) = self.step(near, |step| step.is_indexed) else {
            return self.comparison(scope);
        };
        let mut inner = self.scope(step.far_table);
        let not = self.maybe(0.3, "NOT ");

        if self.chance(0.5) {
            inner.conditions.push(self.equality(near, step, &inner.sources[0]));
            if self.chance(0.6) {
                inner.conditions.push(self.comparison(&inner));
            }
            let (output, conditions) =
                (self.pick(&["1", "*", "1 AS a"]), inner.conditions.join(" AND "));
            let limit = self.maybe(0.2, " LIMIT 1");
            return format!(
                "{not}EXISTS (SELECT {output} FROM {} WHERE {conditions}{limit})",
                inner.from
            );
        }

        let outer = self.qualified(near, step.near_column);
        let key = self.qualified(&inner.sources[0], step.far_column);
        let rest = format!("FROM {} WHERE {}", inner.from, self.comparison(&inner));
        match self.below(4) {
            0 => format!("{outer} {} (SELECT max({key}) {rest})", self.pick(&["=", "<", ">="])),
            _ => format!("{outer} {not}IN (SELECT {key} {rest})"),
        }
    }

    /// A subquery with one value for each row of `scope`.
    pub(super) fn scalar_subquery(&mut self, scope: &Scope<'a>) -> String {
        let near = &scope.sources[self.below(scope.sources.len())];
        let Some(step) = self.step(near, |step| step.is_indexed) else {
            return "(SELECT 1)".into();
        };
        let inner = self.scope(step.far_table);
        let output = match step.is_to_one {
            true => self.field(&inner, Column::is_compared).sql,
            false => self.aggregate(&inner),
        };
        let equality = self.equality(near, step, &inner.sources[0]);
        format!("(SELECT {output} FROM {} WHERE {equality})", inner.from)
    }
}
