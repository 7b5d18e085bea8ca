//! The results of small queries that repeat. Each is good until one of its tables is written.

use std::hash::BuildHasher;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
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

    pub(crate) async fn fetch(&self, store: &dyn Reader, query: &Query) -> Result<Rows> {
        let Some(question) = nearcopy_core::backend::identity(query, MAX_ROWS) else {
            return store.fetch(query).await;
        };
        let hash = self.hasher.hash_one(&question);
        if let Some((stamp, Held::Answer(answer))) = self.entries.get(&hash)
            && answer.question == question
            && self.stamp(&answer.tables) == Some(stamp)
        {
            return Ok(rows(answer));
        }
        // It must come twice with no write between, so that a busy table's results are not kept.
        let own = self.stamps.read(self.table_hash(query.table()));
        if !own.is_some_and(|own| self.doorkeeper.knows(self.hasher.hash_one((hash, own)))) {
            return store.fetch(query).await;
        }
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
        if let Some(stamp) = stamp.filter(|_| answer.weight() <= MAX_WEIGHT) {
            self.entries.insert(hash, (stamp, Held::Answer(answer.clone())));
        }
        Ok(rows(answer))
    }
}
