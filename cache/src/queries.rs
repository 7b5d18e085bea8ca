//! The results of small queries that repeat. Each is good until one of its tables is written.

use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::backend::{Bound, Lent, Sink, Template, identity, lend};
use nearcopy_core::{Query, Reader, Result, Row, Rows};

use crate::rows::{Held, RowCache};

const MAX_ROWS: u64 = 256;
/// A result that weighs more than this is not kept.
const MAX_WEIGHT: usize = 256 << 10;

pub(crate) struct Answer {
    question: Vec<u8>,
    /// The hashes of the tables that were read.
    tables: Vec<u64>,
    rows: Vec<Row>,
}

impl Answer {
    pub(crate) fn weight(&self) -> usize {
        self.question.len() + self.rows.iter().map(Row::kept_weight).sum::<usize>()
    }
}

enum Lookup {
    Hit(Arc<Answer>),
    /// With the question to keep the answer under.
    WorthKeeping(Vec<u8>),
    NotWorthKeeping,
}

/// Keeps the rows that it passes on to a sink.
struct Recorder<'a> {
    sink: &'a mut dyn Sink,
    template: &'a Template,
    /// None once they are too heavy, or will not be all.
    rows: Option<Vec<Row>>,
    weight: usize,
}

impl Sink for Recorder<'_> {
    fn take(&mut self, row: &[Lent<'_>]) -> Result<ControlFlow<()>> {
        let flow = self.sink.take(row)?;
        self.rows = self.rows.take().filter(|_| flow.is_continue()).and_then(|mut rows| {
            let kept = self.template.keep(row).ok()?;
            self.weight += kept.weight();
            rows.push(kept);
            (self.weight <= MAX_WEIGHT).then_some(rows)
        });
        Ok(flow)
    }
}

fn rows(answer: Arc<Answer>) -> Rows {
    stream::iter((0..answer.rows.len()).map(move |at| Ok(answer.rows[at].clone()))).boxed()
}

impl RowCache {
    /// Stamps only grow, so their sum stays the same only if each of them does.
    fn stamp(&self, tables: &[u64]) -> Option<u64> {
        tables
            .iter()
            .try_fold(0_u64, |sum, table| Some(sum.wrapping_add(self.stamps.read(*table)?)))
    }

    fn look_up(&self, question: Option<Vec<u8>>, table: &str) -> Lookup {
        let Some(question) = question else { return Lookup::NotWorthKeeping };
        let hash = self.hasher.hash_one(&question);
        if self.answered.has_seen(hash)
            && let Some((stamp, Held::Answer(answer))) = self.entries.get(&hash)
            && answer.question == question
            && self.stamp(&answer.tables) == Some(stamp)
        {
            return Lookup::Hit(answer);
        }

        // It must come twice with no write between, so that a busy table's results are not kept.
        let own = self.stamps.read(self.table_hash(table));
        match own.is_some_and(|own| self.doorkeeper.knows(self.hasher.hash_one((hash, own)))) {
            true => Lookup::WorthKeeping(question),
            false => Lookup::NotWorthKeeping,
        }
    }

    /// `stamp` is that of the answer's tables, from before they were read.
    fn keep(&self, stamp: Option<u64>, answer: &Arc<Answer>) {
        if let Some(stamp) = stamp.filter(|_| answer.weight() <= MAX_WEIGHT) {
            let hash = self.hasher.hash_one(&answer.question);
            self.entries.insert(hash, (stamp, Held::Answer(answer.clone())));
            self.answered.knows(hash);
        }
    }

    pub(crate) async fn read_into(
        &self,
        store: &dyn Reader,
        query: &Bound<'_>,
        sink: &mut dyn Sink,
    ) -> Result<bool> {
        let template = query.template();
        let table = &template.table().name;
        let question = match self.look_up(query.identity(MAX_ROWS), table) {
            Lookup::Hit(answer) => {
                for row in &answer.rows {
                    if sink.take(&lend(row))?.is_break() {
                        break;
                    }
                }
                return Ok(true);
            }
            Lookup::NotWorthKeeping => return store.read_into(query, sink).await,
            Lookup::WorthKeeping(question) => question,
        };

        let tables = vec![self.table_hash(table)];
        let stamp = self.stamp(&tables);
        let mut recorder = Recorder { sink, template, rows: Some(Vec::new()), weight: 0 };
        let has_read = store.read_into(query, &mut recorder).await?;
        if let Some(rows) = recorder.rows.filter(|_| has_read) {
            self.keep(stamp, &Arc::new(Answer { question, tables, rows }));
        }
        Ok(has_read)
    }

    pub(crate) async fn fetch(&self, store: &dyn Reader, query: &Query) -> Result<Rows> {
        let question = match self.look_up(identity(query, MAX_ROWS), query.table()) {
            Lookup::Hit(answer) => return Ok(rows(answer)),
            Lookup::NotWorthKeeping => return store.fetch(query).await,
            Lookup::WorthKeeping(question) => question,
        };
        let (catalog, resolved) = (store.catalog(), store.resolve(query)?);
        let tables: Vec<_> = resolved.tables().iter().map(|table| self.table_hash(table)).collect();
        let stamp = self.stamp(&tables).filter(|_| Arc::ptr_eq(&catalog, &store.catalog()));

        let mut unread = store.fetch(query).await?;
        let mut found = Vec::new();
        let mut weight = 0;
        while let Some(row) = unread.try_next().await? {
            weight += row.weight();
            found.push(row);
            if weight > MAX_WEIGHT {
                return Ok(stream::iter(found).map(Ok).chain(unread).boxed());
            }
        }

        let answer = Arc::new(Answer { question, tables, rows: found });
        self.keep(stamp, &answer);
        Ok(rows(answer))
    }
}
