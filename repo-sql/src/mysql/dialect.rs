//! MySQL's SQL.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nearcopy_core::backend::{JsonKind, Pattern, Piece, Step};
use nearcopy_core::{Column, ErrorKind, Result, Table, Type, Value};

use super::native::{is_opaque, labels, literal_collation, native};
use super::zone;
use crate::dialect::{Abilities, Dialect, json_path, push_hex};

/// How deep calls may nest, well within the smallest stack of a server's thread.
const MAX_REPLACEMENTS: usize = 150;
/// What numbers inside JSON are compared as. Both sides must be rounded alike, or pages never end.
const JSON_NUMBER: &str = "DECIMAL(65, 30)";

#[derive(Default)]
pub(super) struct MySqlDialect {
    /// A URL does not tell, so each new connection does.
    is_mariadb: AtomicBool,
    has_only_new_terms: AtomicBool,
}

impl MySqlDialect {
    pub(super) fn set_version(&self, version: &str) {
        let is_mariadb = version.contains("MariaDB");
        let release =
            Vec::from_iter(version.split('.').take(2).map_while(|part| part.parse::<u32>().ok()));
        self.is_mariadb.store(is_mariadb, Relaxed);
        self.has_only_new_terms.store(!is_mariadb && release >= vec![8, 4], Relaxed);
    }

    /// Whether statements must say `REPLICA` and `BINARY LOG`, for `SLAVE` and `MASTER`.
    pub(super) fn has_only_new_terms(&self) -> bool {
        self.has_only_new_terms.load(Relaxed)
    }

    pub(super) fn is_mariadb(&self) -> bool {
        self.is_mariadb.load(Relaxed)
    }
}

pub(super) fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

fn hex(prefix: &str, bytes: &[u8]) -> String {
    let mut literal = format!("{prefix}X'");
    push_hex(bytes, &mut literal);
    literal + "'"
}

pub(super) fn string(text: &str) -> String {
    hex("_utf8mb4 ", text.as_bytes())
}

fn string_for(column: &Column, text: &str) -> String {
    match literal_collation(column) {
        Some(collation) => format!("{} COLLATE {}", string(text), quote(collation)),
        None => string(text),
    }
}

/// `json`, with an escape for each letter outside ASCII.
fn ascii_json(json: &str) -> String {
    let spell = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(spell).collect()
}

/// The expression that a column is read by.
pub(super) fn read(column: &Column, prefix: &str) -> String {
    readable(column, format!("{prefix}{}", quote(&column.name)))
}

fn readable(column: &Column, name: String) -> String {
    match column.ty {
        // These would come as bytes, padded with zeros, or rounded to six digits.
        Type::Int | Type::Decimal => format!("{name} + 0"),
        Type::Float32 | Type::Float64 => format!("{name} + 0e0"),
        _ => name,
    }
}

impl Dialect for MySqlDialect {
    fn abilities(&self) -> Abilities {
        Abilities {
            insert_returning: self.is_mariadb(),
            exact_returning: false,
            row_comparison: false,
            default_in_values: true,
            locks_gaps: true,
        }
    }

    fn quote(&self, name: &str) -> String {
        quote(name)
    }

    fn read_list(&self, table: &Table, expressions: Vec<String>) -> String {
        Vec::from_iter(
            table.columns.iter().zip(expressions).map(|(column, name)| readable(column, name)),
        )
        .join(", ")
    }

    fn returning_list(&self, table: &Table) -> String {
        let returned = |column: &Column| match column.ty {
            Type::TimestampTz => zone::in_utc(&quote(&column.name)),
            _ => read(column, ""),
        };
        table.columns.iter().map(returned).collect::<Vec<_>>().join(", ")
    }

    fn written_value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        match value {
            Value::TimestampTz(_) => zone::local(value, parameters),
            _ => self.value(column, value, parameters),
        }
    }

    fn value(&self, column: &Column, value: &Value, _: &mut Vec<Value>) -> String {
        match value {
            Value::Null => "NULL".into(),
            Value::Int(int) => int.to_string(),
            Value::Decimal(decimal) if decimal.is_finite() => decimal.to_string(),
            // The server widens a FLOAT to compare it, so the literal must be that very double.
            Value::Float(float) if float.is_finite() && column.ty == Type::Float32 => {
                format!("{:e}", f64::from(*float as f32))
            }
            Value::Float(float) if float.is_finite() => format!("{float:e}"),
            Value::Bytes(bytes) => hex("_binary ", bytes),
            Value::Date(_) | Value::Timestamp(_) | Value::TimestampTz(_) => zone::literal(value),
            text => string_for(column, &text.to_string()),
        }
    }

    fn index_value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        // An ENUM or SET sorts by its number, and compares by that only with a number.
        match (labels(column), value.as_str()) {
            (Some((labels, false)), Some(text)) => {
                labels.iter().position(|label| label == text).map_or(0, |at| at + 1).to_string()
            }
            (Some((labels, true)), Some(text)) => {
                let bits = text
                    .split(',')
                    .filter_map(|member| labels.iter().position(|label| label == member));
                bits.fold(0_u128, |sum, bit| sum | 1 << bit.min(64)).to_string()
            }
            _ => self.value(column, value, parameters),
        }
    }

    fn can_page_by(&self, column: &Column) -> bool {
        // A label's number is taken from the catalog, which may not spell the label as rows do.
        labels(column).is_none() || !is_opaque(column)
    }

    fn exact(&self, column: &Column, expression: &str) -> String {
        match column.ty {
            Type::Text | Type::Enum | Type::Uuid | Type::Other => {
                format!("CAST(CONVERT({expression} USING utf8mb4) AS BINARY)")
            }
            _ => expression.to_owned(),
        }
    }

    fn ranked(&self, column: &Column, expression: &str) -> String {
        if column.ty == Type::Enum { format!("({expression} + 0)") } else { expression.to_owned() }
    }

    fn ranked_value(&self, column: &Column, text: &str, _: &mut Vec<Value>) -> String {
        let kind = native(column).0;
        format!("CAST({} AS {})", string(text), if kind == "time" { "TIME(6)" } else { kind })
    }

    fn index_is_exact(&self, column: &Column) -> bool {
        column.ty.has_order() && !matches!(column.ty, Type::Text | Type::Uuid)
    }

    fn may_alter(&self, column: &Column, value: &Value) -> bool {
        // A number is taken for a label's place, and a collation may confuse two labels.
        let is_number = value.as_str().is_some_and(|text| text.parse::<u64>().is_ok());
        matches!(native(column).0, "enum" | "set") && (is_number || column.unlogged)
    }

    fn is_stored_whole(
        &self,
        column: &Column,
        value: &Value,
        parameters: &mut Vec<Value>,
    ) -> Option<String> {
        let (_, sizes) = column.declared.split_once('(').unwrap_or_default();
        let mut sizes = sizes.split([',', ')']).map_while(|size| size.parse::<u32>().ok());
        match (native(column).0, value) {
            ("float" | "double", Value::Float(float)) => {
                let given = if column.ty == Type::Float32 {
                    format!("{:e}", *float as f32)
                } else {
                    format!("{float:e}")
                };
                // What the server itself has rounded can be off in its last bit.
                let decimals = sizes.nth(1).filter(|_| float.is_finite())?;
                Some(format!("abs(round({given}, {decimals}) - {given}) <= abs({given}) * 1e-15"))
            }
            // Spaces past the length are cut without a word.
            (kind @ ("tinytext" | "text" | "mediumtext"), Value::Text(text))
                if text.ends_with(' ') =>
            {
                let bits = match kind {
                    "tinytext" => 8,
                    "text" => 16,
                    _ => 24,
                };
                let stored = format!("CONVERT({} USING {})", string(text), quote(native(column).1));
                Some(format!("length({stored}) < {}", 1 << bits))
            }
            ("varchar", Value::Text(text)) if text.ends_with(' ') => Some(format!(
                "char_length({}) <= {}",
                self.value(column, value, parameters),
                sizes.next()?
            )),
            _ => None,
        }
    }

    fn starts_with(&self, column: &Column, expression: &str, prefix: &str) -> String {
        format!(
            "LEFT({}, LENGTH({prefix})) = CAST({prefix} AS BINARY)",
            self.exact(column, expression)
        )
    }

    fn like(
        &self,
        column: &Column,
        expression: &str,
        pattern: &Pattern,
        _: &mut Vec<Value>,
    ) -> Result<String> {
        if pattern.follows_column() && !pattern.is_exact() {
            return Ok(format!(
                "{expression} LIKE {}",
                string_for(column, &pattern.to_like(|letter| letter))
            ));
        }

        // No collation ignores just the case, so each variant of a letter is replaced by the first.
        let first = |letter| pattern.variants(letter).first().copied().unwrap_or(letter);
        let variants = pattern.pieces().iter().flat_map(|piece| match piece {
            Piece::Letter(letter) => pattern.variants(*letter).split_off(1),
            Piece::One | Piece::Any => Vec::new(),
        });
        let variants = BTreeSet::from_iter(variants);
        if variants.len() > MAX_REPLACEMENTS {
            let message = format!(
                "column {}: the pattern has too many different letters for ilike on this master",
                column.name
            );
            return Err(ErrorKind::Unsupported.because(message));
        }

        let replace = |text, variant: char| {
            format!(
                "REPLACE({text}, {}, {})",
                string(&variant.to_string()),
                string(&first(variant).to_string())
            )
        };
        let text = variants
            .into_iter()
            .fold(format!("CONVERT({expression} USING utf8mb4) COLLATE utf8mb4_bin"), replace);
        Ok(format!("{text} LIKE {}", string(&pattern.to_like(first))))
    }

    fn json(
        &self,
        _: &Column,
        expression: &str,
        steps: &[Step],
        kind: JsonKind,
        _: &mut Vec<Value>,
    ) -> String {
        // MariaDB compares keys as they are spelled, and many programs write only ASCII.
        let at = |steps: &[Step]| {
            let extract = |path: &str| format!("JSON_EXTRACT({expression}, {})", string(path));
            match json_path(steps) {
                path if path.is_ascii() || !self.is_mariadb() => extract(&path),
                path => format!("COALESCE({}, {})", extract(&path), extract(&ascii_json(&path))),
            }
        };
        // What is no array is its own first element.
        let indexes = (0..steps.len()).filter(|place| matches!(steps[*place], Step::Index(_)));
        let guards = String::from_iter(
            indexes.map(|place| format!("JSON_TYPE({}) = 'ARRAY' AND ", at(&steps[..place]))),
        );

        const NUMBERS: &str = "'INTEGER', 'UNSIGNED INTEGER', 'DOUBLE', 'DECIMAL'";
        let (test, cast) = match kind {
            JsonKind::Number => (format!("IN ({NUMBERS})"), JSON_NUMBER),
            // MySQL has types for dates and the like, which it prints as strings.
            JsonKind::Text => {
                (format!("NOT IN ({NUMBERS}, 'BOOLEAN', 'NULL', 'ARRAY', 'OBJECT')"), "BINARY")
            }
            JsonKind::Truth => ("= 'BOOLEAN'".into(), "BINARY"),
            JsonKind::Any => ("<> 'NULL'".into(), "BINARY"),
        };
        let found = at(steps);
        format!(
            "(CASE WHEN {guards}JSON_TYPE({found}) {test} THEN CAST(CONVERT(JSON_UNQUOTE({found}) USING utf8mb4) AS {cast}) END)"
        )
    }

    fn json_number(&self, _: &Column, value: &Value, _: &mut Vec<Value>) -> String {
        format!("CAST({} AS {JSON_NUMBER})", string(&value.to_string()))
    }

    fn nulls_last(&self, expression: &str, descending: bool) -> String {
        let direction = if descending { " DESC" } else { "" };
        format!("ISNULL({expression}){direction}, {expression}{direction}")
    }

    fn is_null(&self, expression: &str) -> String {
        // In a condition, `IS NULL` also finds zero dates.
        format!("{expression} <=> NULL")
    }

    fn lock_clause(&self) -> &'static str {
        " FOR UPDATE"
    }

    fn numbering_step(&self) -> &'static str {
        "SELECT @@auto_increment_increment"
    }

    fn no_values(&self) -> &'static str {
        "() VALUES ()"
    }
}
