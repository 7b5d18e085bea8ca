//! The change stream.

use std::time::Duration;

use futures::{StreamExt, stream};
use nearcopy_core::capability::{ChangeEvent, ChangeKind, EventId};
use nearcopy_core::{Result, Row};

use crate::http::call::Call;
use crate::http::json::events::event;
use crate::http::reply::{self, Response};
use crate::http::streaming::chunks;
use crate::http::style::Style;

/// How often an idle change stream sends a comment, by which either side notices that the other is gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub(in crate::http) async fn changes(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.parameters()?;
    let tables = fields.texts("table");
    let filter = fields.filter()?;
    let style = Style::take(&mut fields)?;
    fields.finish()?;
    // An id that cannot be read is one that cannot be resumed from, and the stream says so.
    let after = call
        .header("last-event-id")
        .map(|id| id.parse().unwrap_or(EventId { run: 0, sequence: 0 }));

    let changes = call.context.service.changes.subscribe(&call.rights, tables, filter, after)?;

    let events =
        stream::try_unfold((changes, call.meter.clone()), move |(mut changes, meter)| async move {
            // The text of a large row has been sent before the next is asked for.
            meter.settle(0);
            let Some(change) = changes.next().await else { return Ok(None) };
            meter.reserve(text_size(&change)).await?;
            Ok(Some((event(&change, style.integers).unwrap_or_default(), (changes, meter))))
        });
    let kept_alive = stream::unfold(chunks(events.boxed()), |mut chunks| async move {
        match tokio::time::timeout(KEEP_ALIVE, chunks.next()).await {
            Ok(chunk) => Some((chunk?, chunks)),
            Err(_) => Some((Ok(": idle\n\n".to_owned()), chunks)),
        }
    });
    let body = stream::iter([Ok(": subscribed\n\n".to_owned())])
        .chain(kept_alive)
        .take_until(call.context.closing.clone().cancelled_owned())
        .take_until(call.context.tokens.revoked(call.rights.clone()));
    Ok(reply::stream("text/event-stream", body))
}

/// About the most memory that writing an event takes.
fn text_size(change: &ChangeEvent) -> usize {
    let ChangeKind::Row(written, _) = &change.kind else { return 0 };
    2 * written.old.iter().chain(&written.new).map(Row::weight).sum::<usize>()
}
