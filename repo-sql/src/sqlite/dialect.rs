//! SQLite's SQL.

use nearcopy_core::backend::{JsonKind, NUMBER_MARK, Pattern, Piece, Step};
use nearcopy_core::{Affinity, Case, Column, Result, Table, Type, Value};

use crate::dialect::{Abilities, Dialect, json_path};

/// A column's `native` is the database's encoding. Only this one sorts by code point.
const UTF8: &str = "UTF-8";

/// A collation that each connection is given. SQLite's own functions keep only milliseconds.
pub(super) const BY_TIME: &str = "nearcopy_time";

/// The collation that the key's index has in place of the column's, which follows the encoding.
fn key_collation(column: &Column) -> Option<&str> {
    column.native.split_once(' ').map(|(_, collation)| collation)
}

pub(super) struct SqliteDialect;

impl Dialect for SqliteDialect {
    fn abilities(&self) -> Abilities {
        Abilities {
            insert_returning: true,
            exact_returning: false,
            row_comparison: true,
            default_in_values: false,
            locks_gaps: false,
        }
    }

    fn read_list(&self, _: &Table, expressions: Vec<String>) -> String {
        expressions.join(", ")
    }

    fn quote(&self, name: &str) -> String {
        // In double quotes, the name of a column that has been dropped would be read as a string.
        format!("`{}`", name.replace('`', "``"))
    }

    fn value(&self, _: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        parameters.push(value.clone());
        format!("?{}", parameters.len())
    }

    fn in_key_order(&self, column: &Column, expression: &str) -> String {
        key_collation(column)
            .map_or(expression.into(), |name| format!("{expression} COLLATE {name}"))
    }

    fn has_key_part(
        &self,
        column: &Column,
        name: &str,
        value: &Value,
        given: &str,
    ) -> Option<String> {
        match value {
            // Text that is not UTF-8 is read as bytes.
            Value::Bytes(bytes)
                if column.ty != Type::Dynamic(Affinity::Blob) && str::from_utf8(bytes).is_err() =>
            {
                Some(format!(
                    "{} IN ({given}, CAST({given} AS TEXT))",
                    self.in_key_order(column, name)
                ))
            }
            // Only the index's collation is sure to find one row at most.
            _ => key_collation(column)
                .map(|own| format!("{name} = {given} AND {name} COLLATE {own} = {given}")),
        }
    }

    fn exact(&self, column: &Column, expression: &str) -> String {
        if column.collation.is_exact() {
            expression.to_owned()
        } else {
            format!("{expression} COLLATE BINARY")
        }
    }

    fn as_time(&self, value: &str) -> String {
        let is_number = format!("typeof({value}) IN ('integer', 'real')");
        format!("(iif({is_number}, '{NUMBER_MARK}' || quote({value}), {value}) COLLATE {BY_TIME})")
    }

    fn index_is_exact(&self, column: &Column) -> bool {
        column.collation.is_exact() && column.native == UTF8
    }

    fn subquery(&self, column: &Column, query: &str) -> String {
        // A subquery does not pass on its column's collation.
        match (column.collation.case, column.collation.ignore_trailing_spaces) {
            (Case::Sensitive, false) => format!("({query})"),
            (_, true) => format!("({query}) COLLATE RTRIM"),
            (_, false) => format!("({query}) COLLATE NOCASE"),
        }
    }

    fn is_stored_whole(
        &self,
        column: &Column,
        value: &Value,
        _: &mut Vec<Value>,
    ) -> Option<String> {
        let is_rounded = matches!(value, Value::Int(int) if *int as f64 as i128 != *int);
        (is_rounded && column.ty == Type::Dynamic(Affinity::Real)).then(|| "0".into())
    }

    fn starts_with(&self, _: &Column, expression: &str, prefix: &str) -> String {
        format!("typeof({expression}) = 'text' AND instr({expression}, {prefix}) = 1")
    }

    fn like(
        &self,
        column: &Column,
        expression: &str,
        pattern: &Pattern,
        parameters: &mut Vec<Value>,
    ) -> Result<String> {
        // LIKE always ignores the case of A to Z, and never that of other letters.
        let part = |piece: &Piece| match piece {
            Piece::Any => "*".to_owned(),
            Piece::One => "?".to_owned(),
            Piece::Letter(letter) => match pattern.variants(*letter).as_slice() {
                [only] if !"*?[".contains(*only) => only.to_string(),
                variants => format!("[{}]", String::from_iter(variants)),
            },
        };
        let glob = self.value(
            column,
            &String::from_iter(pattern.pieces().iter().map(part)).into(),
            parameters,
        );
        Ok(format!("(typeof({expression}) IN ('text', 'integer') AND {expression} GLOB {glob})"))
    }

    fn json(
        &self,
        column: &Column,
        expression: &str,
        steps: &[Step],
        kind: JsonKind,
        parameters: &mut Vec<Value>,
    ) -> String {
        let arguments =
            format!("({expression}, {})", self.value(column, &json_path(steps).into(), parameters));
        let (test, function) = match kind {
            JsonKind::Number => ("IN ('integer', 'real')", "json_extract"),
            JsonKind::Text => ("= 'text'", "json_extract"),
            JsonKind::Truth => ("IN ('false', 'true')", "json_type"),
            JsonKind::Any => ("<> 'null'", "json_type"),
        };
        let is_json = format!("typeof({expression}) = 'text' AND json_valid({expression})");
        format!(
            "(CASE WHEN NOT ({is_json}) THEN NULL WHEN json_type{arguments} {test} THEN {function}{arguments} END)"
        )
    }

    fn lock_clause(&self) -> &'static str {
        ""
    }
}
