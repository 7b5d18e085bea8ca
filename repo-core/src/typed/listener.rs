//! Being told of typed writes, and of what they cascade to, once they have committed.

use std::sync::Arc;

use super::transaction::Notice;
use super::{Context, Registration, Storable, Storage, Tx};
use crate::{Error, ErrorKind, Filter, Query, Result, Row, Value, Written};

const MAX_NOTICES: usize = 1_000_000;

/// A field that changed, in `record` or in a row that it leads to.
#[derive(Debug)]
#[non_exhaustive]
pub struct FieldChange<S> {
    /// The row that the listener's path starts from.
    pub record: S,
    /// The field before.
    pub old: Value,
    /// The field now.
    pub new: Value,
}

/// Which rows a write concerns.
enum Concerned {
    None,
    Row(Row),
    Rows(Query),
}

type Choose = Box<dyn Fn(&Written) -> Result<Concerned> + Send + Sync>;
type Prepare = Box<dyn Fn(&Row, &Written) -> Result<Notice> + Send + Sync>;

pub(super) struct Listener {
    pub(super) id: u64,
    /// The table whose writes it watches.
    pub(super) table: String,
    choose: Choose,
    prepare: Prepare,
}

pub(super) async fn notify(transaction: &Tx<'_>, written: &Written) -> Result<()> {
    let Some(table) = written.new.as_ref().or(written.old.as_ref()).map(|row| &row.table().name)
    else {
        return Ok(());
    };
    let mut listeners = transaction.database().0.listeners.read().clone();
    listeners.retain(|listener| listener.table == *table);
    for listener in listeners {
        let rows = match (listener.choose)(written)? {
            Concerned::None => continue,
            Concerned::Row(row) => vec![row],
            Concerned::Rows(query) => {
                query.limit(MAX_NOTICES as u64 + 1).all(transaction.untyped().await?).await?
            }
        };
        let mut notices = transaction.notices.lock();
        if notices.len() + rows.len() > MAX_NOTICES {
            return Err(ErrorKind::TooLarge.because(format!(
                "a transaction may tell its listeners of {MAX_NOTICES} changes"
            )));
        }
        for row in &rows {
            notices.push((listener.prepare)(row, written)?);
        }
    }
    Ok(())
}

impl<S: Storable, C: Context> Storage<S, C> {
    fn listen<T: Send + 'static>(
        &self,
        table: &str,
        choose: Choose,
        event: impl Fn(S, &Written) -> Result<T> + Send + Sync + 'static,
        listener: impl Fn(T) + Send + Sync + 'static,
    ) -> Registration {
        let (registration, binding, listener) =
            (self.database().register(), self.binding.clone(), Arc::new(listener));
        let prepare: Prepare = Box::new(move |row, written| {
            let (event, listener) = (event(binding.load(row)?, written)?, listener.clone());
            Ok(Box::new(move || listener(event)))
        });
        self.database().0.listeners.write().push(Arc::new(Listener {
            id: registration.id,
            table: table.into(),
            choose,
            prepare,
        }));
        registration
    }

    /// Calls `listener` with each row that is inserted.
    pub fn on_create(&self, listener: impl Fn(S) + Send + Sync + 'static) -> Registration {
        let choose = |written: &Written| {
            Ok(written
                .new
                .clone()
                .filter(|_| written.old.is_none())
                .map_or(Concerned::None, Concerned::Row))
        };
        self.listen(self.table(), Box::new(choose), |record, _| Ok(record), listener)
    }

    /// Calls `listener` with each row that is deleted, also by a cascade.
    pub fn on_delete(&self, listener: impl Fn(S) + Send + Sync + 'static) -> Registration {
        let choose = |written: &Written| {
            Ok(written
                .old
                .clone()
                .filter(|_| written.new.is_none())
                .map_or(Concerned::None, Concerned::Row))
        };
        self.listen(self.table(), Box::new(choose), |record, _| Ok(record), listener)
    }

    /// Calls `listener` when a field changes. `path` is its name, or leads to it through joins, as
    /// `customer.name`; the listener is then called for each row that leads to the changed one.
    pub fn on_change(
        &self,
        path: &str,
        listener: impl Fn(FieldChange<S>) + Send + Sync + 'static,
    ) -> Result<Registration> {
        let (mut joins, mut target) =
            (Vec::from_iter(path.split('.').map(str::to_owned)), self.binding.clone());
        let field = joins.pop().unwrap_or_default();
        for name in &joins {
            let join = target.model.joins.iter().find(|join| join.name == name);
            let join = join.ok_or_else(|| {
                Error::invalid(format!("{} has no join {name:?}", target.model.name))
            })?;
            target = self.database().binding((join.target)())?;
        }
        let (at, all, table) = (
            target.model.position(&field)?,
            self.all().untyped().clone(),
            target.table.name.clone(),
        );
        let (key, binding) = (&target.model.key, target.clone());
        let values = move |written: &Written| {
            let value = |row: &Option<Row>| {
                row.as_ref().map_or(Ok(Value::Null), |row| binding.value(row, at).cloned())
            };
            Result::<_>::Ok((value(&written.old)?, value(&written.new)?))
        };
        let compared = values.clone();
        let choose = move |written: &Written| {
            let (old, new) = compared(written)?;
            let Some(row) = written.new.as_ref().filter(|_| written.old.is_some() && old != new)
            else {
                return Ok(Concerned::None);
            };
            let leads = |(part, value): (&crate::Order, &Value)| {
                Filter::path(joins.iter().chain([&part.column])).refers_to(value.clone())
            };
            Ok(match joins.is_empty() {
                true => Concerned::Row(row.clone()),
                false => Concerned::Rows(all.and(
                    key.iter().zip(row.key().iter()).map(leads).fold(Filter::all(), Filter::and),
                )),
            })
        };
        let event = move |record, written: &Written| {
            values(written).map(|(old, new)| FieldChange { record, old, new })
        };
        Ok(self.listen(&table, Box::new(choose), event, listener))
    }
}
