//! What a master's failures mean to a caller.

use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Column, Error, ErrorKind, Result, Table};
use sqlx::error::DatabaseError;

/// Converts `error`, with `classify` for those that the server itself sent.
pub(crate) fn translate(error: sqlx::Error, classify: fn(&dyn DatabaseError) -> Error) -> Error {
    use sqlx::Error::*;
    match error {
        Database(error) => classify(&*error),
        Configuration(error) => Error::invalid(format!("the master URL is unusable: {error}")),
        Io(error) => unavailable(error),
        Tls(error) => unavailable(format_args!("TLS failed: {error}")),
        Protocol(_) | WorkerCrashed => unavailable(error),
        _ => ErrorKind::Internal.because(format!("the driver failed: {error}")),
    }
}

pub(crate) fn unavailable(cause: impl std::fmt::Display) -> Error {
    ErrorKind::MasterUnavailable.because(format!("the master cannot be reached: {cause}"))
}

pub(crate) fn login_refused(message: &str) -> Error {
    ErrorKind::MasterUnavailable
        .because(format!("the master refused the login; check the user and password: {message}"))
        .misconfigured()
}

/// A commit that was sent may have happened, unless the server itself refused it.
pub(crate) fn after_commit_was_sent(error: Error) -> Error {
    match error.kind() {
        ErrorKind::MasterUnavailable | ErrorKind::Internal => ErrorKind::OutcomeUnknown.because(
            format!("the commit was sent, and may or may not have happened: {}", error.message()),
        ),
        _ => error,
    }
}

/// Fails with the first of the prerequisites that is not met, and its fix.
pub(crate) fn require_met(prerequisites: Vec<Finding>) -> Result<()> {
    match prerequisites.into_iter().find(|finding| finding.severity == Severity::Error) {
        Some(Finding { message, fix, .. }) => {
            Err(Error::invalid(format!("{message}; fix: {}", fix.unwrap_or_default())))
        }
        None => Ok(()),
    }
}

const MISTYPED: &str = "the master sent a value of another type";

/// Whether the statement ran, and only its result could not be read.
pub(crate) fn is_mistyped(error: &Error) -> bool {
    error.message().starts_with(MISTYPED)
}

pub(crate) fn mistyped(table: &Table, column: &Column) -> Error {
    let message = format!("{MISTYPED} for column {} ({})", column.name, column.declared);
    ErrorKind::SchemaChanged.because(message).in_table(&table.name)
}
