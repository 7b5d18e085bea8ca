//! Sending a statement as one message with its values and its settings.
//!
//! Behind a pooler, another server process may answer each message outside a transaction. A
//! statement that was prepared under a name may be another client's there, and a setting that
//! outlasts the transaction would become one's.
//!
//! Values are printed in UTC, while defaults, checks and triggers must see the server's time zone.

use nearcopy_core::{Error, Result, Value};

use super::dialect::PostgresDialect;
use crate::connection::{Effect, Statement};
use crate::dialect::Dialect;

/// The settings that a session cannot keep.
pub(super) struct Surroundings {
    /// Behind a pooler, the statements that give a transaction its settings.
    pub(super) pooled: Option<String>,
    /// The server's time zone, unless that is UTC.
    pub(super) zone: Option<String>,
}

impl Surroundings {
    /// The text to send, unless `statement` needs nothing around it.
    pub(super) fn script(&self, statement: &Statement) -> Result<Option<String>> {
        let settings = self.pooled.as_deref().unwrap_or_default();
        let text = match (statement.effect, self.zone.as_deref().map(literal)) {
            (Effect::Verbatim, _) => return Ok(None),
            (Effect::Write, Some(zone)) => {
                let write = returning_in_utc(inline(statement)?, statement, &zone);
                format!("SET LOCAL TimeZone = {zone}; {write}; SET LOCAL TimeZone = 'UTC'")
            }
            (Effect::Commit, Some(zone)) => format!("SET LOCAL TimeZone = {zone}; COMMIT"),
            _ if self.pooled.is_none() => return Ok(None),
            _ => inline(statement)?,
        };
        Ok(Some(format!("{settings}{text}")))
    }
}

/// `write`, with UTC in force just while a row that it returns is printed. Triggers run after that.
fn returning_in_utc(write: String, statement: &Statement, zone: &str) -> String {
    let Some(table) = &statement.returns else { return write };
    let row = PostgresDialect.returning_list(table);
    match write.strip_suffix(&row) {
        // The elements of an array are computed in their order.
        Some(rest) => format!(
            "{rest}(ARRAY[set_config('TimeZone', 'UTC', true), {row}, set_config('TimeZone', {zone}, true)])[2]"
        ),
        None => write,
    }
}

/// It means the same whatever `standard_conforming_strings` is.
pub(super) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}

/// The statement's text, with its values in place of `$1`, `$2` and so on.
fn inline(statement: &Statement) -> Result<String> {
    if statement.parameters.is_empty() {
        return Ok(statement.text.clone());
    }

    let mut text = String::new();
    let mut rest = statement.text.as_str();
    while let Some(at) = rest.find(['$', '"', '\'', '-']) {
        text += &rest[..at];
        let (token, after) = rest[at..].split_at(token_length(&rest[at..]));
        let number = token.strip_prefix('$').and_then(|digits| digits.parse::<usize>().ok());
        match number.and_then(|number| statement.parameters.get(number.checked_sub(1)?)) {
            Some(value) => text += &parameter(value)?,
            None => text += token,
        }
        rest = after;
    }
    Ok(text + rest)
}

/// The length of the parameter, quoted text or comment that `text` begins with, or else 1.
fn token_length(text: &str) -> usize {
    let through = |end: char| text[1..].find(end).map_or(text.len(), |at| at + 2);
    match text.as_bytes() {
        [b'$', digits @ ..] => 1 + digits.iter().take_while(|byte| byte.is_ascii_digit()).count(),
        [quote @ (b'"' | b'\''), ..] => through(char::from(*quote)),
        [b'-', b'-', ..] => through('\n'),
        _ => 1,
    }
}

/// Of the type that it would be bound as.
fn parameter(value: &Value) -> Result<String> {
    match value.as_str() {
        None => Ok("(NULL::text)".into()),
        Some(text) if text.contains('\0') => {
            Err(Error::invalid("PostgreSQL cannot hold a NUL in text"))
        }
        Some(text) => Ok(format!("({}::text)", literal(text))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_parameters_are_replaced() {
        let text = "-- it's $1\nSELECT \"a\"\"$1\", '$2''', $2-$1::int, $3";
        let statement = Statement::with(text, [Value::from(r"\'$2"), Value::Null]);
        let expected =
            "-- it's $1\nSELECT \"a\"\"$1\", '$2''', (NULL::text)-(E'\\\\''$2'::text)::int, $3";
        assert_eq!(inline(&statement).unwrap(), expected);
    }
}
