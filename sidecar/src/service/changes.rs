//! The change stream, narrowed to what a subscriber asks for and may see.

use futures::StreamExt;
use futures::stream::BoxStream;
use nearcopy_core::backend::Expr;
use nearcopy_core::capability::{ChangeEvent, ChangeKind, ChangeStreamCapability, EventId};
use nearcopy_core::{Catalog, Error, Filter, Integers, Query, RepositoryExt, Result, Row, Table};
use serde_json::json;

use super::expansion::one_line;
use super::{Fields, Rights, Service, Style};

/// One event: its id, its name and its JSON.
pub(crate) struct Notice(pub(crate) EventId, pub(crate) &'static str, pub(crate) String);

struct Subscription {
    rights: Rights,
    tables: Vec<String>,
    filter: Option<Filter>,
    /// The filter, for the shape of table that it was last used on.
    resolved: Option<(u64, Expr)>,
    integers: Integers,
}

impl Service {
    pub(crate) fn changes(
        &self,
        rights: &Rights,
        fields: &mut Fields,
        last_seen: Option<&str>,
    ) -> Result<BoxStream<'static, Notice>> {
        let (tables, filter, style) =
            (fields.texts("table"), fields.filter()?, Style::take(fields)?);
        fields.finish()?;
        if filter.is_some() && tables.is_empty() {
            return Err(Error::invalid("a filter needs the table that it is for"));
        }
        let mut subscription = Subscription {
            rights: rights.clone(),
            tables,
            filter,
            resolved: None,
            integers: style.integers,
        };
        for name in subscription.tables.clone() {
            rights.check(&name)?;
            subscription.condition(&self.repository.table(&name)?)?;
        }
        // An id that cannot be read is one that cannot be resumed from, and the stream says so.
        let after = last_seen.map(|id| id.parse().unwrap_or(EventId { run: 0, sequence: 0 }));
        let events = self.repository.require::<dyn ChangeStreamCapability>()?.subscribe(after);
        Ok(events.filter_map(move |event| std::future::ready(subscription.notice(event))).boxed())
    }
}

impl Subscription {
    fn condition(&mut self, table: &Table) -> Result<&Expr> {
        if self.resolved.as_ref().is_none_or(|(shape, _)| *shape != table.shape()) {
            let query =
                Query::new(&table.name).and(self.filter.clone().unwrap_or_else(Filter::all));
            let (filter, mut joined) =
                (query.resolve(&Catalog::new([table.clone()], Default::default()))?.filter, false);
            filter.visit_hops(&mut |_| joined = true);
            if joined {
                return Err(Error::invalid("the filter of a change stream cannot follow a join"));
            }
            self.resolved = Some((table.shape(), filter));
        }
        Ok(self.resolved.as_ref().map_or(&Expr::Const(true), |(_, filter)| filter))
    }

    fn wants(&self, table: &String) -> bool {
        self.rights.covers(table) && (self.tables.is_empty() || self.tables.contains(table))
    }

    fn notice(&mut self, ChangeEvent { id, kind }: ChangeEvent) -> Option<Notice> {
        let (written, cause) = match kind {
            ChangeKind::Row(written, cause) => (written, cause.name()),
            ChangeKind::Reset(table, cause) => {
                return self.wants(&table).then(|| {
                    Notice(
                        id,
                        "reset",
                        json!({ "table": table, "cause": cause.name() }).to_string(),
                    )
                });
            }
            _ => {
                let detail = "the stream cannot resume where you were, so events were missed; read the rows again";
                return Some(Notice(id, "lagged", json!({ "detail": detail }).to_string()));
            }
        };
        let row = written
            .new
            .as_ref()
            .or(written.old.as_ref())
            .filter(|row| self.wants(&row.table().name))?;
        // If a column of the filter is gone, every change may matter.
        let passes = |filter: &Expr| {
            written.old.iter().chain(&written.new).any(|row| filter.matches_alone(row))
        };
        if self.filter.is_some() && !self.condition(row.table()).map_or(true, passes) {
            return None;
        }
        let json = |row: &Option<Row>| {
            let mut json = String::new();
            row.iter().for_each(|row| row.write_json(self.integers, &mut json));
            if json.is_empty() { "null".into() } else { json }
        };
        let (table, key, old, new) = (
            json!(row.table().name),
            row.key().to_json(row.table()),
            json(&written.old),
            json(&written.new),
        );
        Some(Notice(
            id,
            "change",
            one_line(format!(
                r#"{{"table":{table},"key":{key},"old":{old},"new":{new},"cause":"{cause}"}}"#
            )),
        ))
    }
}
