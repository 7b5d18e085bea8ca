//! The one error type.

use std::fmt;

use crate::{Key, Row};

/// The result of every fallible nearcopy call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in terms of what the caller can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No row has this key.
    NotFound,
    /// No table has this name.
    UnknownTable,
    /// The request is wrong as it stands. The message names the part to change.
    Invalid,
    /// The master's role lacks a right, or the master is read-only.
    Forbidden,
    /// A row with this primary or alternate key exists.
    DuplicateKey,
    /// A foreign key, check, `NOT NULL` or trigger refused the write.
    Constraint,
    /// The row has another version. Redo the change on [`Error::current`].
    VersionConflict,
    /// The row has another ETag. Redo the change on [`Error::current`].
    PreconditionFailed,
    /// The table has a version column, and the update named neither a version nor an ETag.
    VersionRequired,
    /// Several rows match where at most one may.
    Ambiguous,
    /// The request passes a stated limit.
    TooLarge,
    /// A deadlock, lock wait or full queue stopped the call. Nothing was written; try again.
    Busy,
    /// The master cannot be reached. Nothing was written; try again later.
    MasterUnavailable,
    /// The table has no whole copy yet. Try again later.
    NotReady,
    /// The table changed shape on the master during the call. Nothing was written; try again.
    SchemaChanged,
    /// The commit was sent and no reply came. Read the row from the master before trying again.
    OutcomeUnknown,
    /// This repository cannot do that.
    Unsupported,
    /// The local disk failed, or holds data that cannot be read.
    Storage,
    /// A fault in nearcopy, or a reply from the master that it does not understand.
    Internal,
}

impl ErrorKind {
    /// An error of this kind.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error(Box::new(Details {
            kind: self,
            message: message.into(),
            table: None,
            key: None,
            current: None,
            violated: None,
            is_misconfigured: false,
        }))
    }
}

/// A kind, a message for people, and the table and key concerned.
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    table: Option<String>,
    key: Option<Key>,
    current: Option<Row>,
    violated: Option<Violated>,
    is_misconfigured: bool,
}

/// What a master tells of a unique key that has refused a write. Through a trigger, that may be of
/// another table or row than the one written.
#[derive(Clone)]
pub enum Violated {
    /// No trigger was running, and the key is of the table with this origin.
    Table(Vec<String>),
    /// The key's columns, each as `table.column`.
    Columns(Vec<String>),
    /// The name of an index on expressions.
    Index(String),
}

impl Error {
    /// An error of kind [`ErrorKind::Invalid`].
    pub fn invalid(message: impl Into<String>) -> Self {
        ErrorKind::Invalid.because(message)
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The cause, without the table and key.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The table concerned.
    pub fn table(&self) -> Option<&str> {
        self.0.table.as_deref()
    }

    /// The key of the row concerned.
    pub fn key(&self) -> Option<&Key> {
        self.0.key.as_ref()
    }

    /// After a conflict, the row as the master has it.
    pub fn current(&self) -> Option<&Row> {
        self.0.current.as_ref()
    }

    /// Whether the same call, unchanged, is safe to repeat and may then succeed.
    pub fn is_retryable(&self) -> bool {
        use ErrorKind::*;
        matches!(self.kind(), Busy | MasterUnavailable | NotReady | SchemaChanged)
    }

    /// Whether another writer got in the way, so that reading again and redoing the work may help.
    pub fn is_conflict(&self) -> bool {
        use ErrorKind::*;
        matches!(self.kind(), Busy | VersionConflict | PreconditionFailed | SchemaChanged)
    }

    /// Names the table, unless one is named already.
    pub fn in_table(mut self, table: &str) -> Self {
        self.0.table.get_or_insert_with(|| table.to_owned());
        self
    }

    /// Names the row.
    pub fn at_key(mut self, key: Key) -> Self {
        self.0.key = Some(key);
        self
    }

    /// Attaches the row that the write conflicted with.
    pub fn with_current(mut self, row: Row) -> Self {
        self.0.current = Some(row);
        self
    }

    /// Names the key that a master has found a duplicate of.
    #[doc(hidden)]
    pub fn violating(mut self, key: Option<Violated>) -> Self {
        self.0.violated = key;
        self
    }

    pub(crate) fn violated(&self) -> Option<&Violated> {
        self.0.violated.as_ref()
    }

    /// Marks a master as unavailable because its URL or password is wrong, which no wait will mend.
    #[doc(hidden)]
    pub fn misconfigured(mut self) -> Self {
        self.0.is_misconfigured = true;
        self
    }

    /// See [`Error::misconfigured`].
    #[doc(hidden)]
    pub fn is_misconfigured(&self) -> bool {
        self.0.is_misconfigured
    }

    /// Puts `context` before the message.
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.table(), self.key()) {
            (Some(table), Some(key)) => write!(f, "table {table}, key {key}: ")?,
            (Some(table), None) => write!(f, "table {table}: ")?,
            (None, _) => {}
        }
        f.write_str(self.message())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        // A large object's reader has put one of these inside.
        error.downcast().unwrap_or_else(|error| ErrorKind::Storage.because(error.to_string()))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        ErrorKind::Internal.because(format!("a task did not finish: {error}"))
    }
}

/// The candidate that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name: String = name.chars().take(128).flat_map(char::to_lowercase).collect();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&name, &candidate.to_lowercase()), candidate))
        .filter(|(likeness, _)| *likeness > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// "no such `what`", with a suggestion where there is a good one.
pub fn unknown<'a>(
    what: &str,
    name: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> String {
    match nearest(name, candidates) {
        Some(near) => format!("there is no {what} {name:?}{DID_YOU_MEAN}{near:?}?"),
        None => format!("there is no {what} {name:?}"),
    }
}

/// "which `what`?", with the names that tell its `meanings` apart.
pub(crate) fn ambiguous(what: &str, name: &str, meanings: &[String]) -> String {
    format!("{what} {name:?} is ambiguous{USE}{}", meanings.join(" or "))
}

const DID_YOU_MEAN: &str = "; did you mean ";
const USE: &str = "; use ";

/// Parts a message that ends with one of [`unknown`] or `ambiguous` from the names that it suggests.
/// They are read from the text, since they are also stored and passed on as that.
pub fn split_suggestions(message: &str) -> (&str, Vec<String>) {
    if let Some((plain, near)) = message.rsplit_once(DID_YOU_MEAN) {
        let quoted = near.trim_end_matches('?');
        // Rust's escapes are JSON's, but for those of unprintable letters.
        return (plain, vec![serde_json::from_str(quoted).unwrap_or_else(|_| quoted.to_owned())]);
    }
    match message.rsplit_once(USE).filter(|(plain, _)| plain.ends_with(" is ambiguous")) {
        Some((plain, meanings)) => (plain, meanings.split(" or ").map(str::to_owned).collect()),
        None => (message, Vec::new()),
    }
}
