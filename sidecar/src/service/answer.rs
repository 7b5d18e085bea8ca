//! What a read returns, and gathering that within the limits of one answer.

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use nearcopy_core::backend::Hop;
use nearcopy_core::{Error, ErrorKind, Etag, PageToken, Query, Reader, Result, Row, Table};

use super::expansion::{Expansion, Join};

/// The most related rows in one answer, or in a stream for one row.
const MAX_RELATED: u64 = 50_000;
/// The largest answer that is built in memory.
pub(crate) const MAX_ANSWER_BYTES: usize = 256 << 20;

pub(crate) enum Answer {
    Row(Option<Tagged>),
    Page(Page),
}

pub(crate) struct Page {
    pub(crate) rows: Vec<Found>,
    pub(crate) next: Option<PageToken>,
    /// One for each row, if they were asked for.
    pub(crate) etags: Option<Vec<Etag>>,
}

/// A row with its ETag, which is that of all its columns, whichever were selected.
pub(crate) struct Tagged {
    pub(crate) found: Found,
    pub(crate) etag: Etag,
}

/// The selected columns of a row, and the rows that are embedded in it.
pub(crate) struct Found {
    pub(crate) row: Row,
    pub(crate) joined: Vec<Joined>,
}

/// The rows that one join leads to.
pub(crate) struct Joined {
    pub(crate) name: String,
    /// Whether the join can lead to several rows.
    pub(crate) is_many: bool,
    pub(crate) rows: Vec<Found>,
}

/// Some of a table's columns.
pub(super) struct Projection {
    pub(super) table: Table,
    pub(super) positions: Vec<usize>,
}

pub(crate) fn answer_too_large() -> Error {
    ErrorKind::TooLarge.because("the answer passes 256 MiB; lower the limit, or stream it")
}

/// Gathers the rows of one answer.
pub(super) struct Collector<'a> {
    pub(super) reader: &'a dyn Reader,
    related: u64,
    weight: usize,
}

impl<'a> Collector<'a> {
    pub(super) fn new(reader: &'a dyn Reader) -> Self {
        Self { reader, related: 0, weight: 0 }
    }

    /// Takes the `shown` columns of `whole` into the answer, and then its related rows.
    pub(super) async fn add(
        &mut self,
        whole: Row,
        shown: Option<&Projection>,
        expansion: &Expansion,
    ) -> Result<Found> {
        // The table may have lost columns since the read was prepared.
        let fits =
            |shown: &&Projection| shown.positions.iter().all(|at| *at < whole.values().len());
        let row = match shown.filter(fits) {
            Some(shown) => whole.project(&shown.table, &shown.positions)?,
            None => whole.clone(),
        };
        self.weigh(&row)?;

        let joined =
            if expansion.is_empty() { Vec::new() } else { self.expand(&whole, expansion).await? };
        Ok(Found { row, joined })
    }

    fn expand<'b>(
        &'b mut self,
        row: &'b Row,
        expansion: &'b Expansion,
    ) -> BoxFuture<'b, Result<Vec<Joined>>> {
        async move {
            let mut joined = Vec::new();
            for (name, Join { hop, below }) in expansion.joins() {
                let mut rows = Vec::new();
                for row in self.related_rows(row, hop).await? {
                    let joined = if below.is_empty() {
                        Vec::new()
                    } else {
                        self.expand(&row, below).await?
                    };
                    rows.push(Found { row, joined });
                }
                joined.push(Joined { name: name.clone(), is_many: hop.many, rows });
            }
            Ok(joined)
        }
        .boxed()
    }

    /// They are counted and weighed as they arrive, since a join can lead to a whole table.
    async fn related_rows(&mut self, row: &Row, hop: &Hop) -> Result<Vec<Row>> {
        let limit = if hop.many { MAX_RELATED - self.related + 1 } else { 1 };
        let mut unread = self.reader.fetch(&Query::related(row, hop).limit(limit)).await?;

        let mut rows = Vec::new();
        while let Some(row) = unread.try_next().await? {
            self.related += 1;
            if self.related > MAX_RELATED {
                return Err(ErrorKind::TooLarge.because(format!(
                    "expand may embed at most {MAX_RELATED} rows; lower the limit"
                )));
            }
            self.weigh(&row)?;
            rows.push(row);
        }
        Ok(rows)
    }

    fn weigh(&mut self, row: &Row) -> Result<()> {
        self.weight += row.weight();
        if self.weight > MAX_ANSWER_BYTES { Err(answer_too_large()) } else { Ok(()) }
    }
}
