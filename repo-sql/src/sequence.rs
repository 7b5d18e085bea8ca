//! What a server's answer about a sequence means.

use nearcopy_core::{Error, ErrorKind, Result};

use crate::connection::Cells;

/// The number in the answer to a request for a sequence's next value.
pub(crate) fn sequence_value(answer: Result<Cells>) -> Result<i64> {
    const TABLE: &str =
        "CREATE TABLE nearcopy_sequences (name varchar(190) PRIMARY KEY, value bigint NOT NULL)";
    match answer {
        Err(error) if error.kind() != ErrorKind::SchemaChanged => Err(error),
        Err(error) if error.message().contains("nearcopy_sequences") => Err(Error::invalid(
            format!("the master has no such sequence, and no table of them; run {TABLE}"),
        )),
        Err(error) => {
            Err(Error::invalid(format!("the master has no such sequence: {}", error.message())))
        }
        Ok(cells) => cells
            .number(0)
            .ok_or_else(|| Error::invalid("the sequence's value is no 64-bit integer")),
    }
}
