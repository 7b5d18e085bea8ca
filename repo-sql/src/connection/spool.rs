//! Holding a whole result in bounded memory, so that a slow reader needs no connection.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::cursor::{SortOptions, sort};
use nearcopy_core::{Result, Value};

/// A result that weighs more goes to disk.
const MEMORY: usize = 8 << 20;

type Values<'a> = BoxStream<'a, Result<Vec<Value>>>;

/// Reads `rows` to their end, and returns them in the same order.
pub(crate) async fn spool(mut rows: Values<'_>) -> Result<Values<'static>> {
    let mut first = Vec::new();
    let mut weight = 0;
    while weight <= MEMORY {
        let Some(values) = rows.try_next().await? else {
            return Ok(stream::iter(first).map(Ok).boxed());
        };
        weight += size_of_val(&values) + values.iter().map(Value::weight).sum::<usize>();
        first.push(values);
    }

    // The sorter knows how to spill, and sorting rows by their numbers keeps them as they came.
    let all = stream::iter(first).map(Ok).chain(rows);
    let numbered = all.enumerate().map(|(number, values)| Ok((number, values?)));
    let by_number = |(a, _): &(usize, Vec<Value>), (b, _): &(usize, Vec<Value>)| a.cmp(b);
    let mut options = SortOptions::default();
    options.memory = MEMORY;
    Ok(sort(numbered, by_number, options).await?.map_ok(|(_, values)| values).boxed())
}
