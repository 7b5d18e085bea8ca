//! Being told of typed writes, and of what they cascade to, once they have committed.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::query::cascade;
use crate::typed::transaction::Notice;
use crate::typed::{Context, Database, Operation, Registration, Storable, Storage, Tx};
use crate::{Error, ErrorKind, Join, Result, Row, Table, Value, Written};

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

/// The row of a write that concerns the listener, if any does.
type Choose = Box<dyn Fn(&Written) -> Result<Option<Row>> + Send + Sync>;
type Prepare = Box<dyn Fn(&Row, &Written) -> Result<Notice> + Send + Sync>;

pub(crate) struct Listener {
    pub(crate) id: u64,
    /// The table whose writes it watches.
    pub(crate) table: String,
    /// The joins from its own table to that one, each with the table that it starts from.
    path: Vec<(Table, Join)>,
    choose: Choose,
    prepare: Prepare,
}

fn check_count(notices: usize) -> Result<()> {
    let refusal = || format!("a transaction may tell its listeners of {MAX_NOTICES} changes");
    if notices <= MAX_NOTICES { Ok(()) } else { Err(ErrorKind::TooLarge.because(refusal())) }
}

impl Database {
    pub(crate) fn has_listener(&self, table: &str) -> bool {
        self.0.listeners.read().iter().any(|listener| listener.table == table)
    }

    /// Whether a listener may have to be told of a write to `table`, or of what that cascades to.
    pub(crate) fn is_listening(&self, table: &str, operation: Operation) -> bool {
        let has_listener = |table: &str| self.has_listener(table);
        has_listener(table)
            || (operation == Operation::Delete
                && cascade::cascades_to(&self.repository().catalog(), table, has_listener))
    }
}

pub(crate) async fn notify(transaction: &Tx<'_>, written: &Written) -> Result<()> {
    let Some(table) = written.new.as_ref().or(written.old.as_ref()).map(|row| &row.table().name)
    else {
        return Ok(());
    };
    let mut listeners = transaction.database().0.listeners.read().clone();
    listeners.retain(|listener| listener.table == *table);
    for listener in listeners {
        let mut rows = Vec::from_iter((listener.choose)(written)?);
        for (table, join) in listener.path.iter().rev() {
            let mut earlier = BTreeMap::new();
            for row in &rows {
                let query =
                    cascade::leading_to(table, &join.columns, row)?.limit(MAX_NOTICES as u64 + 1);
                let found = query.all(transaction.untyped().await?).await?;
                earlier.extend(found.into_iter().map(|row| (row.key(), row)));
                check_count(earlier.len())?;
            }
            rows = earlier.into_values().collect();
        }
        let mut notices = transaction.notices.lock();
        check_count(notices.len() + rows.len())?;
        for row in &rows {
            notices.push((listener.prepare)(row, written)?);
        }
    }
    Ok(())
}

impl<S: Storable, C: Context> Storage<S, C> {
    fn listen<T: Send + 'static>(
        &self,
        (table, path): (&str, Vec<(Table, Join)>),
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
            path,
            choose,
            prepare,
        }));
        registration
    }

    /// Calls `listener` with each row that is inserted.
    pub fn on_create(&self, listener: impl Fn(S) + Send + Sync + 'static) -> Registration {
        let choose = |written: &Written| Ok(written.new.clone().filter(|_| written.old.is_none()));
        self.listen((self.table(), Vec::new()), Box::new(choose), |record, _| Ok(record), listener)
    }

    /// Calls `listener` with each row that is deleted, also by a cascade.
    pub fn on_delete(&self, listener: impl Fn(S) + Send + Sync + 'static) -> Registration {
        let choose = |written: &Written| Ok(written.old.clone().filter(|_| written.new.is_none()));
        self.listen((self.table(), Vec::new()), Box::new(choose), |record, _| Ok(record), listener)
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
        let mut steps = Vec::new();
        for name in &joins {
            steps.push((target.table.clone(), self.database().join(&target, name)?));
            let join = target.model.joins.iter().find(|join| join.name == name);
            let join =
                join.ok_or_else(|| Error::invalid(format!("another type has the join {name:?}")))?;
            target = self.database().binding((join.target)())?;
        }
        let (at, table, binding) =
            (target.model.position(&field)?, target.table.name.clone(), target);
        let values = move |written: &Written| {
            let value = |row: &Option<Row>| {
                row.as_ref().map_or(Ok(Value::Null), |row| binding.value(row, at).cloned())
            };
            Result::<_>::Ok((value(&written.old)?, value(&written.new)?))
        };
        let compared = values.clone();
        let choose = move |written: &Written| {
            let (old, new) = compared(written)?;
            Ok(written.new.clone().filter(|_| written.old.is_some() && old != new))
        };
        let event = move |record, written: &Written| {
            values(written).map(|(old, new)| FieldChange { record, old, new })
        };
        Ok(self.listen((&table, steps), Box::new(choose), event, listener))
    }
}
