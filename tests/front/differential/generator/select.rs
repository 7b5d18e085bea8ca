//! Whole statements: their outputs, groups, order and limits.

use super::Draft;
use super::scope::{Field, Scope};
use crate::front::differential::pair::Order;
use crate::front::differential::schema::{Column, Family};

const CONSTANTS: &[&str] = &[
    "1",
    "-1",
    "2147483648",
    "1.50",
    "1e3",
    "'a'",
    "NULL",
    "TRUE",
    "date '2024-02-29'",
    "'7'::int8",
];

impl<'a> Draft<'a> {
    pub(super) fn select(&mut self) -> (String, Order) {
        // Wide tables have the most to compare.
        let tables = self.schema.tables.iter().flat_map(|table| vec![table; table.columns.len()]);
        let table = self.pick(&Vec::from_iter(tables));
        let mut scope = self.scope(table);
        for _ in 0..self.pick(&[0, 0, 0, 0, 0, 1, 1, 2]) {
            self.join(&mut scope);
        }
        let body = format!("FROM {}{}", scope.from, self.filter(&scope));

        match self.below(20) {
            0..2 => {
                let aggregates = self.several(3, |draft| draft.aggregate(&scope));
                (format!("SELECT {} {body}", aggregates.join(", ")), Order::Total)
            }
            2..5 => self.groups(&scope, &body),
            5 => self.distinct(&scope, &body),
            6 => (self.derived(&scope, &body), Order::Any),
            7 if self.chance(0.4) => (format!("SELECT EXISTS (SELECT 1 {body})"), Order::Total),
            _ => self.rows(&scope, &body),
        }
    }

    fn rows(&mut self, scope: &Scope<'a>, body: &str) -> (String, Order) {
        let mut outputs = self.several(5, |draft| draft.output(scope));
        let mut terms = Vec::new();
        if self.chance(0.4) {
            return (format!("SELECT {} {body}", outputs.join(", ")), Order::Any);
        }

        for _ in 0..self.below(3) {
            let strays = self.strays(0.3);
            terms.push(self.field(scope, |it| it.is_ordered || strays && it.is_compared()).sql);
        }
        if self.chance(0.4) {
            // An alias wins over the column of the same name.
            let hidden = self.field(scope, |_| true).column;
            let name = if self.chance(0.2) { &hidden.name } else { "first" };
            let (field, alias) =
                (self.field(scope, |column| column.is_ordered), self.identifier(name));
            outputs.insert(0, format!("{} AS {alias}", field.sql));
            terms.insert(0, if self.chance(0.5) { alias } else { "1".into() });
        }

        let is_total = terms.is_empty() || self.chance(0.9);
        for source in scope.sources.iter().filter(|_| is_total) {
            let keys = source.table.columns.iter().filter(|column| column.is_key);
            terms.extend(keys.map(|key| self.qualified(source, &key.name)));
        }
        let order = if is_total { Order::Total } else { Order::Any };
        self.sorted(format!("SELECT {} {body}", outputs.join(", ")), &terms, order)
    }

    fn output(&mut self, scope: &Scope<'a>) -> String {
        let is_any = self.chance(0.4);
        let field = self.field(scope, |column| is_any || column.is_compared());
        let expression = match self.below(40) {
            _ if self.strays(0.2) => self.stray_output(scope),
            0 => return "*".into(),
            1 => return format!("{}.*", scope.sources[self.below(scope.sources.len())].name),
            2 | 3 => self.pick(CONSTANTS).into(),
            4 => self.scalar_subquery(scope),
            5 => self.widened(&field),
            6 if field.column.is_compared() => self.value(&field),
            7 if self.chance(0.5) => format!("({})", self.comparison(scope)),
            _ => field.sql,
        };
        if self.chance(0.75) {
            return expression;
        }
        let alias = self.pick(&["a", "b", "Total", "customer.id", "order"]);
        format!("{expression} AS {}", self.identifier(alias))
    }

    pub(super) fn aggregate(&mut self, scope: &Scope<'a>) -> String {
        let (function, field) = match self.below(7) {
            0 | 1 => return format!("count(*){}", self.maybe(0.1, "::int")),
            2 => return format!("count(DISTINCT {})", self.field(scope, Column::is_compared).sql),
            3 => ("count", self.field(scope, |_| true)),
            // A sum of floats depends on the order of its terms.
            4 => (
                self.pick(&["sum", "avg"]),
                self.field(scope, |it| it.is_number() && it.family != Family::Float),
            ),
            _ => {
                let has_extremes =
                    |it: &Column| !matches!(it.family, Family::Bool | Family::Uuid | Family::Bytes);
                let strays = self.strays(0.3);
                let suits =
                    |it: &Column| it.is_canonical && (strays || it.is_ordered && has_extremes(it));
                (self.pick(&["min", "max"]), self.field(scope, suits))
            }
        };
        format!("{function}({})", field.sql)
    }

    fn groups(&mut self, scope: &Scope<'a>, body: &str) -> (String, Order) {
        let keys = self.several(2, |draft| draft.field(scope, |column| column.is_canonical));
        let aggregates = self.several(3, |draft| draft.aggregate(scope)).join(", ");
        let by = self.references(&keys).join(", ");
        let mut text = format!("SELECT {}, {aggregates} {body} GROUP BY {by}", list(&keys));

        if self.chance(0.3) {
            let operator = self.pick(&[">", ">=", ">=", "<", "<>"]);
            text += &format!(" HAVING count(*) {operator} {}", self.integer(&[0, 1, 2, 3]));
        }
        let first = self.chance(0.4).then(|| self.aggregate(scope));
        self.sorted_by_keys(text, first, &keys)
    }

    fn distinct(&mut self, scope: &Scope<'a>, body: &str) -> (String, Order) {
        let keys = self.several(3, |draft| draft.field(scope, |column| column.is_canonical));
        self.sorted_by_keys(format!("SELECT DISTINCT {} {body}", list(&keys)), None, &keys)
    }

    fn derived(&mut self, scope: &Scope<'a>, body: &str) -> String {
        let (a, b) =
            (self.field(scope, |it| it.is_canonical), self.field(scope, |it| it.is_canonical));
        let distinct = self.maybe(0.2, "DISTINCT ");
        let table = format!("(SELECT {distinct}{} AS a, {} AS b {body}) AS sub", a.sql, b.sql);
        match self.below(4) {
            0 => format!("SELECT * FROM {table}"),
            1 => format!(
                "SELECT sub.b FROM {table} WHERE a {} {}",
                self.operator(a.column),
                self.value(&a)
            ),
            2 => format!("SELECT b, count(a) FROM {table} GROUP BY b"),
            _ => format!("SELECT count(*) FROM {table}"),
        }
    }

    /// The first outputs, each by its expression or its position.
    fn references(&mut self, outputs: &[Field]) -> Vec<String> {
        let reference = |(field, position): (&Field, usize)| match self.chance(0.3) {
            true => position.to_string(),
            false => field.sql.clone(),
        };
        outputs.iter().zip(1..).map(reference).collect()
    }

    /// Perhaps orders a result that has one row for each value of `keys`, its first outputs.
    fn sorted_by_keys(
        &mut self,
        text: String,
        first: Option<String>,
        keys: &[Field],
    ) -> (String, Order) {
        let is_ordered = keys.iter().all(|key| key.column.is_ordered) || self.strays(0.5);
        if !is_ordered || self.chance(0.3) {
            return (text, Order::Any);
        }
        let terms = Vec::from_iter(first.into_iter().chain(self.references(keys)));
        self.sorted(text, &terms, Order::Total)
    }

    fn sorted(&mut self, text: String, terms: &[String], order: Order) -> (String, Order) {
        let terms = Vec::from_iter(terms.iter().map(|term| {
            let direction = self.pick(&["", "", " ASC", " DESC", " DESC"]);
            format!(
                "{term}{direction}{}",
                self.pick(&["", "", "", "", " NULLS FIRST", " NULLS LAST"])
            )
        }));
        let limit = if order == Order::Total { self.limit() } else { String::new() };
        (format!("{text} ORDER BY {}{limit}", terms.join(", ")), order)
    }

    fn limit(&mut self) -> String {
        let count = |draft: &mut Self| draft.integer(&[0, 1, 1, 2, 3, 5, 10, 21, 21, 100]);
        let offset = |draft: &mut Self| draft.integer(&[0, 0, 1, 1, 2, 10]);
        match self.below(14) {
            0..4 => format!(" LIMIT {}", count(self)),
            4 | 5 => format!(" LIMIT {} OFFSET {}", count(self), offset(self)),
            6 => {
                format!(" OFFSET {}{}", offset(self), self.pick(&["", " LIMIT ALL", " LIMIT NULL"]))
            }
            7 => format!(" FETCH FIRST ({}) ROWS ONLY", count(self)),
            8 => format!(
                " OFFSET {} ROWS FETCH NEXT {}",
                self.below(3),
                self.pick(&["ROW ONLY", "5 ROWS ONLY"])
            ),
            _ => String::new(),
        }
    }
}

fn list(fields: &[Field]) -> String {
    Vec::from_iter(fields.iter().map(|field| &*field.sql)).join(", ")
}
