//! Every state of the copy that a reader could have seen, as short text.

use std::sync::Arc;

use futures::FutureExt;
use nearcopy::{Local, Query, Repository, Row, TransactionOptions, Value};
use parking_lot::Mutex;

use super::rig::Rig;
use crate::harness::Point;

/// The rows of some queries, after each change to the store.
#[derive(Clone)]
pub(super) struct States {
    local: Local,
    queries: Arc<[Query]>,
    seen: Arc<Mutex<Vec<String>>>,
}

impl States {
    pub(super) async fn watch(rig: &Rig, queries: impl IntoIterator<Item = Query>) -> Self {
        let queries = queries.into_iter().collect();
        let states = Self { local: rig.local.clone(), queries, seen: Arc::default() };
        states.now().await;

        let watcher = states.clone();
        rig.tap.on(move |point| {
            let watcher = matches!(point, Point::Changed).then(|| watcher.clone())?;
            Some(async move { watcher.now().await }.map(|_| Ok(())).boxed())
        });
        states
    }

    /// The rows in one snapshot, like `1 a, 2 b; 7 c` for two queries.
    pub(super) async fn now(&self) -> String {
        let snapshot = self.local.begin(TransactionOptions::read_only()).await.unwrap();
        let mut answers = Vec::new();
        for query in &*self.queries {
            let rows = query.all(&*snapshot).await.unwrap();
            answers.push(Vec::from_iter(rows.iter().map(abridge)).join(", "));
        }

        let state = answers.join("; ");
        let mut seen = self.seen.lock();
        if seen.last() != Some(&state) {
            seen.push(state.clone());
        }
        state
    }

    /// The states so far, in order.
    pub(super) async fn seen(&self) -> Vec<String> {
        self.now().await;
        self.seen.lock().clone()
    }
}

/// A row's values, with long text cut to its first word.
fn abridge(row: &Row) -> String {
    let first_word = |value: &Value| value.to_string().split(' ').next().unwrap().to_owned();
    Vec::from_iter(row.values().iter().map(first_word)).join(" ")
}
