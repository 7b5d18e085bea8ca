//! What a logged row means for a copy, whichever server logged it.

use nearcopy_core::backend::{Change, FeedEvent};
use nearcopy_core::{Key, Row, Table, Value};

/// Adds the events for a row that had the key `from`, and now has the values `new`, of which the
/// log may have left some out. Those are unchanged, unless `must_read`. Fails if no key is known,
/// or if a value must be read although the catalog says that the log has them all.
pub(crate) fn row_change(
    table: &Table,
    from: Option<Key>,
    new: Option<Vec<Option<Value>>>,
    must_read: bool,
    out: &mut Vec<FeedEvent>,
) -> Option<()> {
    let Some(mut new) = new else {
        out.push(FeedEvent::Change(Change::Delete(table.clone(), from?)));
        return Some(());
    };
    for (part, at) in table.key.iter().enumerate() {
        if new[*at].is_none() {
            new[*at] = Some(from.as_ref()?[part].clone());
        }
    }
    let kept: Vec<_> = (0..new.len()).filter(|at| new[*at].is_none()).collect();
    if must_read && !kept.iter().any(|at| table.columns[*at].unlogged) {
        return None;
    }
    let row = Row::new(
        table.clone(),
        new.into_iter().map(|value| value.unwrap_or(Value::Null)).collect(),
    )
    .ok()?;
    if from.as_ref().is_some_and(|from| *from != row.key()) {
        out.push(FeedEvent::Rekeyed(table.name.clone()));
    }
    if kept.is_empty() {
        out.extend(
            from.filter(|from| *from != row.key())
                .map(|from| FeedEvent::Change(Change::Delete(table.clone(), from))),
        );
        out.push(FeedEvent::Change(Change::Put(row)));
    } else {
        out.push(FeedEvent::Change(Change::Patch {
            from: from.unwrap_or_else(|| row.key()),
            row,
            kept,
        }));
    }
    Some(())
}
