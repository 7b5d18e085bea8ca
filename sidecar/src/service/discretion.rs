//! Keeping what a caller may not see out of the errors that it gets.
//!
//! Names are looked up among all tables before rights are checked, so an error can suggest any.

use nearcopy_core::backend::split_suggestions;
use nearcopy_core::{Catalog, Error, ErrorKind};

use super::access::{Rights, forbidden_join};

/// `error`, as a caller with these `rights` may be told it.
pub(super) fn error_for(rights: &Rights, error: Error, catalog: &Catalog) -> Error {
    use ErrorKind::*;
    if rights.sees_configuration()
        || !matches!(error.kind(), Invalid | Unsupported | UnknownTable | NotReady)
    {
        return error;
    }
    // It would tell of the columns or the state of a table at the end of a join.
    if error.table().is_some_and(|table| !rights.covers(table)) {
        return forbidden_join();
    }

    let leads_out = |name: &str| {
        let from = error.table().and_then(|table| catalog.get(table));
        let hop = from.and_then(|from| catalog.hop(from, name).ok());
        let listed = from.into_iter().flat_map(|from| catalog.joins(&from.name));
        hop.is_some_and(|hop| !rights.covers(&hop.target.name))
            || listed.filter(|join| join.name == name).any(|join| !rights.covers(&join.table))
    };
    let is_hidden = |name: &String| match error.kind() {
        // The reason for skipping a table can suggest any column or table of the master's.
        NotReady => true,
        UnknownTable => !rights.covers(name),
        _ => leads_out(name),
    };

    let (message, suggested) = split_suggestions(error.message());
    if !suggested.iter().any(is_hidden) {
        return error;
    }
    error.table().into_iter().fold(error.kind().because(message), Error::in_table)
}

/// The same for the reason that a table's status gives.
pub(super) fn reason_for(rights: &Rights, reason: String) -> String {
    if rights.sees_configuration() { reason } else { split_suggestions(&reason).0.to_owned() }
}
