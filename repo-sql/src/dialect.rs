//! How SQL text differs between kinds of server. Nothing here sends a statement.

use nearcopy_core::backend::{JsonKind, Pattern, Step};
use nearcopy_core::{Column, Result, Table, Value};

/// The statements that only some servers can make.
#[derive(Clone, Copy)]
pub(crate) struct Abilities {
    pub(crate) insert_returning: bool,
    /// Whether `RETURNING` works on updates too, and gives values just as they are stored.
    pub(crate) exact_returning: bool,
    /// Whether `(a, b) > (x, y)` uses an index.
    pub(crate) row_comparison: bool,
    /// Whether a row of `VALUES` may have `DEFAULT` in place of a value.
    pub(crate) default_in_values: bool,
    /// Whether locking a row that is not there keeps others from inserting near it.
    pub(crate) locks_gaps: bool,
}

/// How one kind of server spells things.
pub(crate) trait Dialect: Send + Sync {
    fn abilities(&self) -> Abilities;

    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// The table's name where rows are inserted.
    fn name(&self, table: &Table) -> String {
        table.origin.iter().take(2).map(|part| self.quote(part)).collect::<Vec<_>>().join(".")
    }

    /// The table's name where rows are read, updated or deleted.
    fn source(&self, table: &Table) -> String {
        self.name(table)
    }

    /// The select list that a connection decodes as a row of `table`, from each column's expression.
    fn read_list(&self, table: &Table, expressions: Vec<String>) -> String;

    /// The same for the table's own columns.
    fn select_list(&self, table: &Table, prefix: &str) -> String {
        let name = |column: &Column| format!("{prefix}{}", self.quote(&column.name));
        self.read_list(table, table.columns.iter().map(name).collect())
    }

    /// Another such list, if there is one that is quicker for many rows. It needs [`Form::Cells`].
    ///
    /// [`Form::Cells`]: crate::connection::Form::Cells
    fn cell_list(&self, _table: &Table, _prefix: &str) -> Option<String> {
        None
    }

    /// The list for what a write returns, which runs in the server's time zone.
    fn returning_list(&self, table: &Table) -> String {
        self.select_list(table, "")
    }

    /// An expression for `value`, binding it to `parameters` if need be.
    fn value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String;

    /// The same, in a write.
    fn written_value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        self.value(column, value, parameters)
    }

    /// The same, for comparing in the order of the column's index.
    fn index_value(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        self.value(column, value, parameters)
    }

    /// A query for rows that have these `values` in each of their columns, if the server reads that
    /// faster than `VALUES`. It gives them in their order.
    fn rows_from_columns(
        &self,
        _values: &[(&Column, Vec<&Value>)],
        _parameters: &mut Vec<Value>,
    ) -> Option<String> {
        None
    }

    /// `expression`, a value of `column`, in a type that the server has operators for.
    fn operand(&self, _column: &Column, expression: &str) -> String {
        expression.to_owned()
    }

    /// How to name the operator `symbol` of the column's index, if the symbol finds another.
    fn own_operator(&self, _column: &Column, _symbol: &str) -> Option<String> {
        None
    }

    /// `expression`, a value of a key's `column`, made to compare and sort as in the key's index.
    fn in_key_order(&self, _column: &Column, expression: &str) -> String {
        expression.to_owned()
    }

    /// The condition that `name` has the `value` of a key, written `given`, if `=` does not tell.
    fn has_key_part(
        &self,
        _column: &Column,
        _name: &str,
        _value: &Value,
        _given: &str,
    ) -> Option<String> {
        None
    }

    /// Whether a value that was read can be used to find the rows that sort after it.
    fn can_page_by(&self, _column: &Column) -> bool {
        true
    }

    /// `expression`, made to compare and sort as [`Value::compare`] does.
    fn exact(&self, column: &Column, expression: &str) -> String;

    /// `expression`, a value of a `column` that has a ranking, made to sort by that.
    fn ranked(&self, column: &Column, expression: &str) -> String {
        self.operand(column, expression)
    }

    /// What such a column is compared with, for a value that is spelled `text`.
    fn ranked_value(&self, column: &Column, text: &str, parameters: &mut Vec<Value>) -> String {
        self.value(column, &text.into(), parameters)
    }

    /// `expression`, made to compare and sort as a time, on a server that has no type for those.
    fn as_time(&self, expression: &str) -> String {
        expression.to_owned()
    }

    /// What a number inside JSON, which `column` describes, is compared with.
    fn json_number(&self, column: &Column, value: &Value, parameters: &mut Vec<Value>) -> String {
        self.value(column, value, parameters)
    }

    /// Whether the column's index is in the order of [`Value::compare`].
    fn index_is_exact(&self, column: &Column) -> bool;

    /// `expression`, made to be compared for equality with any value without an error.
    fn comparable(&self, _column: &Column, expression: &str) -> String {
        expression.to_owned()
    }

    /// Whether the master may store another text for `value`, rather than refuse it.
    fn may_alter(&self, _column: &Column, _value: &Value) -> bool {
        false
    }

    /// A condition that the master would store `value` whole, where it might round or cut it.
    fn is_stored_whole(
        &self,
        _column: &Column,
        _value: &Value,
        _parameters: &mut Vec<Value>,
    ) -> Option<String> {
        None
    }

    fn is_null(&self, expression: &str) -> String {
        format!("{expression} IS NULL")
    }

    /// `query`, which returns one value of `column`, as an expression.
    fn subquery(&self, _column: &Column, query: &str) -> String {
        format!("({query})")
    }

    fn starts_with(&self, column: &Column, expression: &str, prefix: &str) -> String;

    /// The condition that `expression` matches `pattern`, whatever the server's locale.
    fn like(
        &self,
        column: &Column,
        expression: &str,
        pattern: &Pattern,
        parameters: &mut Vec<Value>,
    ) -> Result<String>;

    /// What `steps` lead to in `expression`, a value of `column`, if it is of this `kind`, or null.
    fn json(
        &self,
        column: &Column,
        expression: &str,
        steps: &[Step],
        kind: JsonKind,
        parameters: &mut Vec<Value>,
    ) -> String;

    /// An order term that has nulls last when ascending.
    fn nulls_last(&self, expression: &str, descending: bool) -> String {
        format!("{expression} {}", if descending { "DESC NULLS FIRST" } else { "NULLS LAST" })
    }

    /// What follows a query to lock the rows of its first table.
    fn lock_clause(&self) -> &'static str;

    /// What follows a query for a copy of `table`, so that it fails if rows are newly hidden from it.
    fn hidden_rows_guard(&self, _table: &Table) -> String {
        String::new()
    }

    /// A query for the distance between the numbers that the rows of one insert are given.
    fn numbering_step(&self) -> &'static str {
        "SELECT 1"
    }

    /// What follows the table's name in an insert that gives no values.
    fn no_values(&self) -> &'static str {
        "DEFAULT VALUES"
    }
}

/// One hash of up to 64 bits, as an expression for the master and as a function here.
///
/// If the two ever disagree, rows are read that need not have been; no difference is missed.
pub(crate) trait Hashing: Send + Sync {
    /// The hash of `columns`, each named with `prefix`, as an integer.
    fn expression(&self, columns: &[&Column], prefix: &str) -> String;

    fn hash(&self, values: &mut dyn Iterator<Item = (&Column, &Value)>) -> u64;
}

/// A path in the language of SQL/JSON, such as `$."a"[0]`.
#[cfg(any(feature = "mysql", feature = "sqlite"))]
pub(crate) fn json_path(steps: &[Step]) -> String {
    steps.iter().fold("$".into(), |path, step| match step {
        Step::Key(key) => format!("{path}.{}", serde_json::Value::from(key.as_str())),
        Step::Index(index) => format!("{path}[{index}]"),
    })
}

pub(crate) fn push_hex(bytes: &[u8], out: &mut String) {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    out.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
}
