//! Writing rows as JSON, with the related rows that are asked for.

use std::collections::BTreeMap;

use futures::FutureExt;
use futures::future::BoxFuture;
use nearcopy_core::backend::Hop;
use nearcopy_core::{Catalog, Error, ErrorKind, Integers, Query, Reader, Result, Row, Table};

use super::Rights;

const MAX_DEPTH: usize = 8;
/// The most related rows in one answer, or in a stream for one row.
const MAX_RELATED: u64 = 50_000;
/// The longest answer that is built in memory.
const MAX_BYTES: usize = 256 << 20;

/// The joins to embed, each with those to embed in its rows.
#[derive(Default)]
pub(super) struct Expansion(BTreeMap<String, (Hop, Expansion)>);

impl Expansion {
    pub(super) fn new(
        paths: &[String],
        table: &Table,
        catalog: &Catalog,
        rights: &Rights,
    ) -> Result<Self> {
        let mut root = Self::default();
        for path in paths {
            let (mut level, mut table) = (&mut root, table.clone());
            for (depth, name) in path.split('.').enumerate() {
                if depth == MAX_DEPTH {
                    return Err(Error::invalid(format!(
                        "expand may go at most {MAX_DEPTH} joins deep"
                    )));
                }
                let hop = catalog.hop(&table, name)?;
                rights.check(&hop.target.name)?;
                table = hop.target.clone();
                level = &mut level.0.entry(name.to_owned()).or_insert((hop, Self::default())).1;
            }
        }
        Ok(root)
    }

    pub(super) fn tables(&self) -> Vec<String> {
        self.0
            .values()
            .flat_map(|(hop, below)| below.tables().into_iter().chain([hop.target.name.clone()]))
            .collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(super) struct Renderer<'a> {
    reader: &'a dyn Reader,
    integers: Integers,
    related: u64,
    pub(super) out: String,
}

impl<'a> Renderer<'a> {
    pub(super) fn new(reader: &'a dyn Reader, integers: Integers) -> Self {
        Self { reader, integers, related: 0, out: String::with_capacity(512) }
    }

    /// Writes the `shown` columns of `row`, and then its related rows.
    pub(super) async fn row(
        &mut self,
        row: &Row,
        shown: Option<&(Table, Vec<usize>)>,
        expansion: &Expansion,
    ) -> Result<()> {
        match shown.filter(|(_, positions)| positions.iter().all(|at| *at < row.values().len())) {
            Some((table, positions)) => {
                row.project(table, positions)?.write_json(self.integers, &mut self.out)
            }
            None => row.write_json(self.integers, &mut self.out),
        }
        if self.out.len() > MAX_BYTES {
            return Err(ErrorKind::TooLarge
                .because("the answer passes 256 MiB; lower the limit, or stream it"));
        }
        if expansion.is_empty() { Ok(()) } else { self.embed(row, expansion).await }
    }

    fn embed<'b>(
        &'b mut self,
        row: &'b Row,
        expansion: &'b Expansion,
    ) -> BoxFuture<'b, Result<()>> {
        async move {
            self.out.pop();
            for (name, (hop, below)) in &expansion.0 {
                let rows = Query::related(row, hop)
                    .limit(if hop.many { MAX_RELATED - self.related + 1 } else { 1 })
                    .all(self.reader)
                    .await?;
                self.related += rows.len() as u64;
                if self.related > MAX_RELATED {
                    return Err(ErrorKind::TooLarge.because(format!(
                        "expand may embed at most {MAX_RELATED} rows; lower the limit"
                    )));
                }
                self.out.extend([",", &super::to_json(name)?, if hop.many { ":[" } else { ":" }]);
                for (index, related) in rows.iter().enumerate() {
                    self.out.extend((index > 0).then_some(','));
                    self.row(related, None, below).await?;
                }
                self.out.push_str(if hop.many {
                    "]"
                } else if rows.is_empty() {
                    "null"
                } else {
                    ""
                });
            }
            self.out.push('}');
            Ok(())
        }
        .boxed()
    }
}

/// The member that lists the ETags of `rows`, with its leading comma.
pub(super) fn etags<'a>(rows: impl Iterator<Item = Option<&'a Row>>) -> Result<String> {
    Ok(format!(
        ",\"etags\":{}",
        super::to_json(&Vec::from_iter(rows.map(|row| row.map(|row| row.etag().to_string()))))?
    ))
}

/// `json` on one line. Line breaks can only be between the tokens of a JSON column.
pub(super) fn one_line(json: String) -> String {
    if json.contains(['\n', '\r']) { json.replace(['\n', '\r'], " ") } else { json }
}
