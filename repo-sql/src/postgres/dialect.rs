//! PostgreSQL's SQL.

use nearcopy_core::backend::{JsonKind, Pattern, Piece, Ranking, Step};
use nearcopy_core::{Column, Members, Result, Table, Type, Value};

use super::native::{Native, is_partitioned};
use super::script::literal;
use super::{cells, text};
use crate::dialect::{Abilities, Dialect};

pub(super) struct PostgresDialect;

impl Dialect for PostgresDialect {
    fn abilities(&self) -> Abilities {
        Abilities {
            insert_returning: true,
            exact_returning: true,
            row_comparison: true,
            default_in_values: true,
            locks_gaps: false,
        }
    }

    fn source(&self, table: &Table) -> String {
        // A table that inherits is copied as one of its own, and may repeat its parent's keys.
        format!("{}{}", if is_partitioned(table) { "" } else { "ONLY " }, self.name(table))
    }

    fn hidden_rows_guard(&self, table: &Table) -> String {
        // A table that is followed has no hidden rows, so one that was read short would stay so.
        if table.unfollowable.is_some() {
            return String::new();
        }
        // An offset is computed even where a policy leaves no row, and must not be negative.
        format!(" OFFSET -row_security_active({}::regclass)::int", literal(&self.name(table)))
    }

    fn read_list(&self, _: &Table, expressions: Vec<String>) -> String {
        format!("ROW({})::text", expressions.join(", "))
    }

    fn cell_list(&self, table: &Table, prefix: &str) -> Option<String> {
        let cell = |column: &Column| {
            cells::expression(column, &format!("{prefix}{}", self.quote(&column.name)))
        };
        Some(Vec::from_iter(table.columns.iter().map(cell)).join(", "))
    }

    fn value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        let mut printed = String::new();
        text::print(value, &mut printed);
        parameters.push(if value.is_null() { Value::Null } else { printed.into() });
        format!("${}::{}", parameters.len(), cast(column, value))
    }

    /// One array for each column gives a statement that is prepared once, however many rows it has.
    fn rows_from_columns(
        &self,
        values: &[(&Column, Vec<&Value>)],
        parameters: &mut Vec<Value>,
    ) -> Option<String> {
        let is_uniform = |(column, values): &(&Column, Vec<&Value>)| {
            let usual = cast(column, &Value::Null);
            column.ty != Type::Int || values.iter().all(|value| cast(column, value) == usual)
        };
        if !values.iter().all(is_uniform) {
            return None;
        }

        let [mut casts, mut arrays, mut names] = [const { Vec::new() }; 3];
        for (number, (column, values)) in values.iter().enumerate() {
            parameters.push(text::array_of_texts(values.iter().copied()).into());
            casts.push(format!("c{number}::{}", cast(column, &Value::Null)));
            arrays.push(format!("${}::text[]", parameters.len()));
            names.push(format!("c{number}"));
        }
        let [casts, arrays, names] = [casts, arrays, names].map(|list| list.join(", "));
        Some(format!("SELECT {casts} FROM unnest({arrays}) AS given ({names})"))
    }

    fn operand(&self, column: &Column, expression: &str) -> String {
        // The operators of enums do not take a domain over one.
        match column.ty {
            Type::Enum => format!("{expression}::{}", Native::of(column).cast),
            _ => expression.to_owned(),
        }
    }

    fn own_operator(&self, column: &Column, symbol: &str) -> Option<String> {
        Some(format!("OPERATOR({}.{symbol})", self.quote(Native::of(column).operators?)))
    }

    fn exact(&self, column: &Column, expression: &str) -> String {
        match column.ty {
            Type::Text if Native::of(column).cast != "bpchar" => {
                format!("{expression}::text COLLATE \"C\"")
            }
            // A cast to text would drop padding, and is not always what the type prints.
            Type::Text | Type::Enum | Type::Other => {
                format!(
                    "(CASE num_nulls({expression}) WHEN 0 THEN format('%s', {expression}) END COLLATE \"C\")"
                )
            }
            _ => expression.to_owned(),
        }
    }

    fn ranked_value(&self, column: &Column, text: &str, parameters: &mut Vec<Value>) -> String {
        // A cidr is compared as an inet, and could not hold every one.
        let given = self.value(&Column::new("", Type::Text), &text.into(), parameters);
        let is_network = column.ranking == Some(Ranking::Network);
        format!("{given}::{}", if is_network { "inet" } else { Native::of(column).cast })
    }

    fn index_is_exact(&self, column: &Column) -> bool {
        column.ty.has_order() && column.ty != Type::Text
    }

    fn comparable(&self, column: &Column, expression: &str) -> String {
        if column.ty == Type::Enum { format!("{expression}::text") } else { expression.to_owned() }
    }

    fn may_alter(&self, column: &Column, _: &Value) -> bool {
        matches!(Native::of(column).cast, "name" | "\"char\"")
    }

    fn is_stored_whole(
        &self,
        column: &Column,
        value: &Value,
        parameters: &mut Vec<Value>,
    ) -> Option<String> {
        let (cast, declared) = (Native::of(column).cast, &column.declared);
        let is_bare = |name: &str| declared.trim_end_matches("[]") == name;
        let element = column.ty.member(Members::Values);
        let brackets = if element.is_some() { "[]" } else { "" };
        let mut text = || self.value(&Column::new("", Type::Text), value, parameters);
        let mut is_same_as = |base: &str| {
            let given = format!("{}::{base}{brackets}", text());
            Some(format!("{given}::{declared}::{base}{brackets} = {given}"))
        };

        match (element.unwrap_or(&column.ty), cast.trim_end_matches("[]")) {
            _ if value.is_null() => None,
            // Its scale is known unless that is negative.
            (Type::Decimal, _) if column.scale.is_none() && !is_bare("numeric") => {
                is_same_as("numeric")
            }
            (_, "interval") if !is_bare("interval") => is_same_as("interval"),
            // Spaces past the length are cut without a word.
            (Type::Text, cast)
                if cast != "bpchar" && !is_bare("text") && has_trailing_space(value) =>
            {
                let given = format!("{}::text{brackets}", text());
                Some(format!("length({given}::{declared}::text) >= length({given}::text)"))
            }
            // Each locale has its own signs, but the digits must be the same.
            (_, "money") => {
                let amounts = if cast == "money" {
                    format!("ARRAY[{}]", text())
                } else {
                    format!("{}::text[]", text())
                };
                let digits = |of| format!("btrim(regexp_replace({of}, '[^0-9]', '', 'g'), '0')");
                let (given, stored) = (digits("amount"), digits("amount::money::text"));
                Some(format!(
                    "NOT EXISTS (SELECT FROM unnest({amounts}) amount WHERE {given} <> {stored})"
                ))
            }
            _ => None,
        }
    }

    fn starts_with(&self, column: &Column, expression: &str, prefix: &str) -> String {
        format!("starts_with({}, {prefix})", self.exact(column, expression))
    }

    fn like(
        &self,
        column: &Column,
        expression: &str,
        pattern: &Pattern,
        parameters: &mut Vec<Value>,
    ) -> Result<String> {
        // What ILIKE folds depends on the locale.
        let (operator, text) = match pattern.is_exact() {
            true => ("LIKE", pattern.to_like(|letter| letter)),
            false => ("~", regular_expression(pattern)),
        };
        let given = self.value(&Column::new("", Type::Text), &text.into(), parameters);
        Ok(format!("{} {operator} {given}", self.exact(column, expression)))
    }

    fn json(
        &self,
        column: &Column,
        expression: &str,
        steps: &[Step],
        kind: JsonKind,
        parameters: &mut Vec<Value>,
    ) -> String {
        let type_of = format!("{}_typeof", Native::of(column).cast);
        let mut found = expression.to_owned();
        let mut text = String::new();
        let mut guards = String::new();
        for step in steps {
            let given = match step {
                Step::Key(key) => {
                    self.value(&Column::new("", Type::Text), &key.as_str().into(), parameters)
                }
                // In jsonb, a scalar is its own first element.
                Step::Index(index) => {
                    guards += &format!("{type_of}({found}) = 'array' AND ");
                    index.to_string()
                }
            };
            text = format!("({found} ->> {given})");
            found = format!("({found} -> {given})");
        }

        let (test, cast) = match kind {
            JsonKind::Number => ("= 'number'", "::numeric"),
            JsonKind::Text => ("= 'string'", ""),
            JsonKind::Truth => ("= 'boolean'", ""),
            JsonKind::Any => ("<> 'null'", ""),
        };
        format!("(CASE WHEN {guards}{type_of}({found}) {test} THEN {text}{cast} END)")
    }

    fn lock_clause(&self) -> &'static str {
        // Unlike FOR UPDATE, it does not hold up inserts of rows that refer to this one.
        " FOR NO KEY UPDATE OF t0"
    }
}

/// The type that the text of `value` is read as. None has a length, so that too long a value is
/// refused rather than cut.
fn cast<'a>(column: &'a Column, value: &Value) -> &'a str {
    match (&column.ty, value) {
        (Type::Int, Value::Int(_)) if value.as_i64().is_none() => "numeric",
        (Type::Int, _) => "int8",
        (Type::Decimal, _) => "numeric",
        _ => Native::of(column).cast,
    }
}

fn regular_expression(pattern: &Pattern) -> String {
    let class = |letter: char| {
        // The database's encoding may lack a rare variant, such as the kelvin sign for k.
        let spell = |variant: char| {
            let is_usual = variant == letter
                || letter.to_uppercase().eq([variant])
                || letter.to_lowercase().eq([variant]);
            if is_usual && !variant.is_ascii() {
                variant.to_string()
            } else {
                format!("\\U{:08x}", u32::from(variant))
            }
        };
        format!("[{}]", String::from_iter(pattern.variants(letter).into_iter().map(spell)))
    };
    let part = |piece: &Piece| match piece {
        Piece::Any => ".*".to_owned(),
        Piece::One => ".".to_owned(),
        Piece::Letter(letter) => class(*letter),
    };
    format!("^{}$", String::from_iter(pattern.pieces().iter().map(part)))
}

fn has_trailing_space(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_trailing_space),
        _ => value.as_str().is_some_and(|text| text.ends_with(' ')),
    }
}
