//! The change stream, narrowed to what a subscriber asks for and may see.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::BoxStream;
use nearcopy_core::backend::Expr;
use nearcopy_core::capability::{ChangeEvent, ChangeKind, ChangeStreamCapability, EventId};
use nearcopy_core::{
    Catalog, Error, Filter, Query, Repository, RepositoryExt, Result, Table, Written,
};
use tokio::sync::mpsc::Receiver;
use tokio_util::task::AbortOnDropHandle;

use super::access::Rights;

pub(crate) struct Changes {
    repository: Arc<dyn Repository>,
}

impl Changes {
    pub(super) fn new(repository: Arc<dyn Repository>) -> Self {
        Self { repository }
    }

    /// The events of `tables`, or of all that the caller may see if none is named.
    pub(crate) fn subscribe(
        &self,
        rights: &Rights,
        tables: Vec<String>,
        filter: Option<Filter>,
        after: Option<EventId>,
    ) -> Result<BoxStream<'static, ChangeEvent>> {
        if filter.is_some() && tables.is_empty() {
            return Err(Error::invalid("a filter needs the table that it is for"));
        }

        let mut subscription =
            Subscription { rights: rights.clone(), tables: tables.clone(), filter, resolved: None };
        for name in &tables {
            rights.check(name)?;
            subscription.condition(&self.repository.table(name)?)?;
        }

        let events = self.repository.require::<dyn ChangeStreamCapability>()?.subscribe(after);
        let has_filter = subscription.filter.is_some();
        let events =
            events.filter(move |event| std::future::ready(subscription.passes(event))).boxed();
        Ok(if has_filter { on_this_runtime(events) } else { events })
    }
}

/// A long filter has come on the runtime for long requests, and is tested there from now on.
fn on_this_runtime(mut events: BoxStream<'static, ChangeEvent>) -> BoxStream<'static, ChangeEvent> {
    let (sender, receiver) = tokio::sync::mpsc::channel(1);
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        while let Some(event) = events.next().await
            && sender.send(event).await.is_ok()
        {}
    }));
    let next = async |(mut receiver, task): (Receiver<_>, _)| {
        Some((receiver.recv().await?, (receiver, task)))
    };
    futures::stream::unfold((receiver, task), next).boxed()
}

struct Subscription {
    rights: Rights,
    tables: Vec<String>,
    filter: Option<Filter>,
    resolved: Option<Condition>,
}

/// A subscription's filter, for the shape of table that it was last used on.
struct Condition {
    shape: u64,
    filter: Expr,
}

impl Subscription {
    fn passes(&mut self, event: &ChangeEvent) -> bool {
        match &event.kind {
            ChangeKind::Row(written, _) => self.passes_row(written),
            ChangeKind::Reset(table, _) => self.wants(table),
            _ => true,
        }
    }

    fn passes_row(&mut self, written: &Written) -> bool {
        let Some(row) = written.new.as_ref().or(written.old.as_ref()) else { return false };
        if !self.wants(&row.table().name) {
            return false;
        }

        let matches = |filter: &Expr| {
            written.old.iter().chain(&written.new).any(|row| filter.matches_alone(row))
        };
        // If a column of the filter is gone, every change may matter.
        self.filter.is_none() || self.condition(row.table()).map_or(true, matches)
    }

    fn condition(&mut self, table: &Table) -> Result<&Expr> {
        if self.resolved.as_ref().is_none_or(|resolved| resolved.shape != table.shape()) {
            let query =
                Query::new(&table.name).and(self.filter.clone().unwrap_or_else(Filter::all));
            let (filter, mut joined) =
                (query.resolve(&Catalog::new([table.clone()], Default::default()))?.filter, false);
            filter.visit_hops(&mut |_| joined = true);
            if joined {
                return Err(Error::invalid("the filter of a change stream cannot follow a join"));
            }
            self.resolved = Some(Condition { shape: table.shape(), filter });
        }
        Ok(self.resolved.as_ref().map_or(&Expr::Const(true), |resolved| &resolved.filter))
    }

    fn wants(&self, table: &String) -> bool {
        self.rights.covers(table) && (self.tables.is_empty() || self.tables.contains(table))
    }
}
