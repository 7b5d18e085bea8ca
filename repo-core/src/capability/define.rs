//! Tables of the application's own, and how they follow the changes of its types.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use crate::{Result, Row, Table, Value};

/// A row's values by column name.
pub type Fields = BTreeMap<String, Value>;

/// What a [`Migration`] does.
#[derive(Clone)]
pub enum MigrationStep {
    /// The table gets this name.
    RenameTable(String),
    /// The table and its rows are deleted.
    DeleteTable,
    /// The first column gets the second name.
    RenameField(String, String),
    /// Each row is converted. The change concerns one column, or with `None` any.
    Convert(Option<String>, Arc<dyn Fn(Fields) -> Result<Fields> + Send + Sync>),
}

/// A declared change, which applies once: to a table that is stored in the layout it starts from.
#[derive(Clone)]
#[non_exhaustive]
pub struct Migration {
    /// The table's name in that layout.
    pub table: String,
    /// The layout's number.
    pub layout: u32,
    /// The change.
    pub step: MigrationStep,
    /// Whether the step is a conversion that only takes its field away.
    #[doc(hidden)]
    pub deletes_field: bool,
}

/// A row that was rewritten in the current layout.
#[derive(Debug)]
#[non_exhaustive]
pub struct Evolved<'a> {
    /// Its values as they were stored.
    pub old: &'a Fields,
    /// The row now.
    pub new: &'a Row,
    /// How many rows of its table this call has rewritten, this one included.
    pub done: u64,
}

/// Fails for a row with a value that the program could not load whole.
type Fit = Arc<dyn Fn(&Row) -> Result<()> + Send + Sync>;
type Listener = Arc<dyn Fn(&Evolved<'_>) + Send + Sync>;

/// The mutations of a program's tables, in the order they happened, and the rules for the rest.
///
/// ```
/// # use nearcopy_core::capability::Evolution;
/// let evolution = Evolution::default()
///     .rename_field("person", 0, "name", "full_name")
///     .convert_field("person", 1, "age", |age| Ok(age.to_string().into()));
/// ```
#[derive(Clone, Default)]
#[non_exhaustive]
#[must_use]
pub struct Evolution {
    /// The declared changes.
    pub migrations: Vec<Migration>,
    /// Whether every change of layout is refused.
    pub frozen: bool,
    listener: Option<Listener>,
    /// By table and column.
    fits: Vec<(String, String, Fit)>,
}

impl Evolution {
    fn with(mut self, table: &str, layout: u32, step: MigrationStep) -> Self {
        let table = table.to_owned();
        self.migrations.push(Migration { table, layout, step, deletes_field: false });
        self
    }

    /// Renames a table that is stored in `layout`.
    pub fn rename_table(self, table: &str, layout: u32, to: &str) -> Self {
        self.with(table, layout, MigrationStep::RenameTable(to.into()))
    }

    /// Deletes a table that is stored in `layout`.
    pub fn delete_table(self, table: &str, layout: u32) -> Self {
        self.with(table, layout, MigrationStep::DeleteTable)
    }

    /// Renames a field of `layout`.
    pub fn rename_field(self, table: &str, layout: u32, from: &str, to: &str) -> Self {
        self.with(table, layout, MigrationStep::RenameField(from.into(), to.into()))
    }

    /// Deletes the values of a field of `layout`. Without this they stay when the type drops the
    /// field, until [`DefineCapability::evolve`].
    pub fn delete_field(mut self, table: &str, layout: u32, field: &str) -> Self {
        let name = field.to_owned();
        let row = move |mut fields: Fields| {
            fields.remove(&name);
            Ok(fields)
        };
        let step = MigrationStep::Convert(Some(field.into()), Arc::new(row));
        self.migrations.push(Migration { table: table.into(), layout, step, deletes_field: true });
        self
    }

    /// Converts each value of a field of `layout`.
    pub fn convert_field(
        self,
        table: &str,
        layout: u32,
        field: &str,
        convert: impl Fn(Value) -> Result<Value> + Send + Sync + 'static,
    ) -> Self {
        let name = field.to_owned();
        let row = move |mut fields: Fields| {
            if let Some(old) = fields.remove(&name) {
                fields.insert(name.clone(), convert(old)?);
            }
            Ok(fields)
        };
        self.with(table, layout, MigrationStep::Convert(Some(field.into()), Arc::new(row)))
    }

    /// Converts each row of `layout`. The primary key must stay as it is. A field that `convert`
    /// takes out of the map is deleted.
    pub fn convert_row(
        self,
        table: &str,
        layout: u32,
        convert: impl Fn(Fields) -> Result<Fields> + Send + Sync + 'static,
    ) -> Self {
        self.with(table, layout, MigrationStep::Convert(None, Arc::new(convert)))
    }

    /// Refuses every change of layout, compatible or not.
    pub fn frozen(self) -> Self {
        Self { frozen: true, ..self }
    }

    /// Calls `listener` with each row that is rewritten. It must not use the store.
    pub fn on_evolved(self, listener: impl Fn(&Evolved<'_>) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Arc::new(listener)), ..self }
    }

    /// Has each row checked with `fit`, if the values of a column or its type may have changed.
    pub(crate) fn require_fit(
        &mut self,
        table: &str,
        column: &str,
        fit: impl Fn(&Row) -> Result<()> + Send + Sync + 'static,
    ) {
        self.fits.push((table.into(), column.into(), Arc::new(fit)));
    }

    /// What the rows must pass for the sake of a column.
    #[doc(hidden)]
    pub fn fits(&self, table: &str, column: &str) -> Vec<Fit> {
        let own = self.fits.iter().filter(|it| it.0 == table && it.1 == column);
        own.map(|(_, _, fit)| fit.clone()).collect()
    }

    /// Tells the listener of a row.
    pub fn report(&self, old: &Fields, new: &Row, done: u64) {
        if let Some(listener) = &self.listener {
            listener(&Evolved { old, new, done });
        }
    }
}

impl fmt::Debug for Evolution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Evolution").field("frozen", &self.frozen).finish_non_exhaustive()
    }
}

/// Keeps tables of the application's own.
#[async_trait]
pub trait DefineCapability: Send + Sync {
    /// Creates `tables`, or brings the stored ones to these layouts and indexes. If any change is
    /// refused, the error lists them all and nothing changes.
    async fn define(&self, tables: Vec<Table>, evolution: &Evolution) -> Result<()>;

    /// Whether `table` is one of these.
    fn owns(&self, table: &str) -> bool;

    /// Rewrites every row that is stored in an earlier layout, and returns how many there were.
    /// That deletes the values of the columns that a table no longer has.
    /// Each thousand rows commit on their own, so a later call goes on where this one was stopped.
    async fn evolve(&self, evolution: &Evolution) -> Result<u64>;
}
