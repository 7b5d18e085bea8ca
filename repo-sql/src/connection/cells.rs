//! Answers that are not rows of a table.

use nearcopy_core::{ErrorKind, Result, Value};

/// One row of a query on the server's own catalog or state.
pub(crate) struct Cells(pub(crate) Vec<Value>);

impl Cells {
    /// The cell as text; empty if it is null.
    pub(crate) fn text(&self, at: usize) -> String {
        self.0.get(at).filter(|value| !value.is_null()).map(Value::to_string).unwrap_or_default()
    }

    pub(crate) fn number<T: std::str::FromStr>(&self, at: usize) -> Option<T> {
        self.text(at).parse().ok()
    }

    /// The same, where anything else is an error.
    pub(crate) fn required<T: std::str::FromStr>(&self, at: usize) -> Result<T> {
        let unexpected = || format!("the master gave {:?} for a number", self.text(at));
        self.number(at).ok_or_else(|| ErrorKind::Internal.because(unexpected()))
    }

    pub(crate) fn flag(&self, at: usize) -> bool {
        matches!(self.text(at).as_str(), "1" | "t" | "true" | "YES" | "ON")
    }
}
