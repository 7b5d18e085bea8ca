//! The change stream as server-sent events.

use nearcopy_core::capability::{Cause, ChangeEvent, ChangeKind};
use nearcopy_core::{Integers, Row, Written};
use serde_json::json;

use super::rows;
use super::text::one_line;

const LAGGED: &str =
    "the stream cannot resume where you were, so events were missed; read the rows again";

pub(crate) fn event(ChangeEvent { id, kind }: &ChangeEvent, integers: Integers) -> Option<String> {
    let (name, data) = match kind {
        ChangeKind::Row(written, cause) => ("change", change(written, *cause, integers)?),
        ChangeKind::Reset(table, cause) => {
            ("reset", json!({ "table": table, "cause": cause.name() }).to_string())
        }
        _ => ("lagged", json!({ "detail": LAGGED }).to_string()),
    };
    Some(format!("id: {id}\nevent: {name}\ndata: {data}\n\n"))
}

fn change(written: &Written, cause: Cause, integers: Integers) -> Option<String> {
    let row = written.new.as_ref().or(written.old.as_ref())?;
    let table = json!(row.table().name);
    let key = row.key().to_json(row.table());

    let side =
        |row: &Option<Row>| row.as_ref().map_or("null".into(), |row| rows::row(row, integers));
    let [old, new] = [&written.old, &written.new].map(side);
    let cause = cause.name();
    Some(one_line(format!(
        r#"{{"table":{table},"key":{key},"old":{old},"new":{new},"cause":"{cause}"}}"#
    )))
}
