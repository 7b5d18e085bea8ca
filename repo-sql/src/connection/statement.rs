//! A statement that is ready to be sent.

use nearcopy_core::{Error, ErrorKind, Result, Row, Table, Value};

/// What a connection must know of a statement, to send it under the right settings.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Effect {
    #[default]
    Other,
    /// Defaults, checks and triggers run, and must see the server's own time zone.
    Write,
    /// Deferred triggers run.
    Commit,
    /// Nothing may come before it: it is a rollback, or the program's own.
    Verbatim,
}

/// Which of the dialect's select lists a statement returns its table's rows by.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Form {
    #[default]
    Usual,
    Cells,
}

#[derive(Clone, Default)]
pub(crate) struct Statement {
    pub(crate) effect: Effect,
    pub(crate) text: String,
    pub(crate) parameters: Vec<Value>,
    /// The table whose select list it returns.
    pub(crate) returns: Option<Table>,
    pub(crate) form: Form,
}

impl Statement {
    pub(crate) fn with(
        text: impl Into<String>,
        parameters: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        Self {
            text: text.into(),
            parameters: parameters.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    pub(crate) fn verbatim(text: impl Into<String>) -> Self {
        Self { effect: Effect::Verbatim, ..text.into().into() }
    }

    pub(crate) fn row(&self, values: Vec<Value>) -> Result<Row> {
        let table = self
            .returns
            .clone()
            .ok_or_else(|| ErrorKind::Internal.because("a statement has no table"))?;
        Row::new(table, values)
    }

    pub(crate) fn blame(&self, error: Error) -> Error {
        match &self.returns {
            Some(table) => error.in_table(&table.name),
            None => error,
        }
    }
}

impl<T: Into<String>> From<T> for Statement {
    fn from(text: T) -> Self {
        Self { text: text.into(), ..Self::default() }
    }
}
