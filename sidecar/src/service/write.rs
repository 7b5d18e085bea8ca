//! Writes: one row, a transaction, or all that a filter matches.

use std::sync::Arc;

use nearcopy_core::backend::uncancellable;
use nearcopy_core::{
    Command, Error, Etag, Filter, IdempotencyKey, Input, Key, Query, Receipt, Repository, Result,
    Table, Update, Write,
};

use super::access::Rights;
use super::computed::{self, Assignment};
use super::meter::Meter;

/// How many columns a row may have that the master has got since its catalog was last read.
const NEW_COLUMNS: usize = 32;
/// A row that is written is held as it was, as it is, and as text.
const COPIES: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verb {
    Insert,
    Update,
    Upsert,
    Delete,
}

/// One write as a caller gives it.
pub(crate) struct WriteRequest {
    pub(crate) verb: Verb,
    pub(crate) table: String,
    pub(crate) key: Option<Vec<Input>>,
    pub(crate) values: Vec<(String, Input)>,
    pub(crate) preconditions: Vec<Precondition>,
}

#[derive(PartialEq)]
pub(crate) enum Precondition {
    /// The row must exist, but need not have the version that the caller has read.
    AnyVersion,
    Etag(Etag),
    Absent,
}

/// The rows that a write by filter is for. To go without one, `all` must be set.
pub(crate) struct Target {
    pub(crate) table: String,
    pub(crate) filter: Option<Filter>,
    pub(crate) all: bool,
}

/// A command that the caller has the rights for.
pub(crate) struct Admitted {
    command: Command,
    /// The existing rows that its reply may have, by table and key.
    rows: Vec<(String, Key)>,
}

impl From<Command> for Admitted {
    fn from(command: Command) -> Self {
        Self { command, rows: Vec::new() }
    }
}

/// It makes commands of requests, within the caller's rights, and runs them.
pub(crate) struct Writes {
    repository: Arc<dyn Repository>,
}

impl Writes {
    pub(super) fn new(repository: Arc<dyn Repository>) -> Self {
        Self { repository }
    }

    /// A write goes on if its caller hangs up, so that it is never cut off between its commits.
    pub(crate) async fn run(
        &self,
        rights: &Rights,
        Admitted { command, rows }: Admitted,
        key: Option<IdempotencyKey>,
        meter: Meter,
    ) -> Result<Receipt> {
        // The reply cannot be refused, so its room is claimed now, by the rows as they are.
        let mut weight = 0;
        for (table, key) in &rows {
            // Whatever keeps a row from being read is for the write to report.
            let row = self.repository.get(table, key).await.ok().flatten();
            weight += row.map_or(0, |row| row.weight());
        }
        meter.reserve_more(COPIES * weight).await?;

        let repository = self.repository.clone();
        let key = key.map(|key| rights.own(key));
        uncancellable(async move {
            let _counted = meter;
            match key {
                Some(key) => repository.run_once(&key, &command).await,
                None => repository.run(&command).await,
            }
        })
        .await
    }

    pub(crate) fn one(&self, rights: &Rights, request: WriteRequest) -> Result<Admitted> {
        let mut rows = Vec::new();
        let write = self.admit(rights, request, &mut rows)?;
        Ok(Admitted { command: Command::Write(vec![write]), rows })
    }

    pub(crate) fn many(
        &self,
        rights: &Rights,
        requests: impl IntoIterator<Item = Result<WriteRequest>>,
    ) -> Result<Admitted> {
        let (mut writes, mut rows) = (Vec::new(), Vec::new());
        for (index, request) in requests.into_iter().enumerate() {
            let write = request.and_then(|request| self.admit(rights, request, &mut rows));
            writes.push(write.map_err(|error| error.context(format_args!("operation {index}")))?);
        }
        Ok(Admitted { command: Command::Write(writes), rows })
    }

    /// The table, if the caller may write to it.
    pub(crate) fn table(&self, rights: &Rights, name: &str) -> Result<Table> {
        rights.check(name)?;
        let table = self.repository.table(name)?;
        table.require_writable().map(|()| table)
    }

    /// It adds to `rows` the one that the write is for, if its key is known.
    fn admit(
        &self,
        rights: &Rights,
        request: WriteRequest,
        rows: &mut Vec<(String, Key)>,
    ) -> Result<Write> {
        let WriteRequest { verb, table: name, key, values, preconditions } = request;
        let table = self.table(rights, &name)?;
        // Otherwise the write itself tells of a column that is not known, once all of them are in memory.
        if values.len() > table.columns.len() + NEW_COLUMNS {
            values.iter().try_for_each(|(column, _)| table.position(column).map(drop))?;
        }

        let key = match (verb, key) {
            (Verb::Insert, None) => Vec::new(),
            (Verb::Insert, Some(_)) => {
                return Err(Error::invalid("an insert takes its key in the row"));
            }
            (Verb::Upsert, None) => key_in_row(&table, &values)?,
            (_, None) => return Err(Error::invalid("an update or delete needs a key")),
            (_, Some(key)) => key,
        };
        if verb != Verb::Insert {
            rows.extend(table.parse_key(&key).ok().map(|key| (name.clone(), key)));
        }

        let no_key = Key::from_iter([]);
        let write = match verb {
            Verb::Insert => Write::insert(name),
            Verb::Upsert if !preconditions.contains(&Precondition::AnyVersion) => {
                Write::upsert(name, no_key)
            }
            Verb::Update | Verb::Upsert => Write::update(name, no_key),
            Verb::Delete => Write::delete(name, no_key),
        };

        let mut write = write.key(computed::key(&table, key)?);
        for (column, value) in values {
            write = match computed::assignment(&table, &column, value)? {
                Assignment::Set(value) => write.set(column, value),
                Assignment::Add(amount) => write.add(column, amount),
            };
        }
        for precondition in preconditions {
            write = match precondition {
                Precondition::AnyVersion => write.any_version(),
                Precondition::Etag(etag) => write.if_match(etag),
                Precondition::Absent => write.if_absent(),
            };
        }
        Ok(write)
    }

    pub(crate) fn update_where(
        &self,
        rights: &Rights,
        target: Target,
        values: Vec<(String, Input)>,
    ) -> Result<Command> {
        let table = self.table(rights, &target.table)?;
        let mut update = Update::new();
        for (column, value) in values {
            update = match computed::assignment(&table, &column, value)? {
                Assignment::Set(value) => update.set(column, value),
                Assignment::Add(amount) => update.add(column, amount),
            };
        }
        Ok(Command::Update(self.query(rights, target, "an update")?, update.into()))
    }

    pub(crate) fn delete_where(&self, rights: &Rights, target: Target) -> Result<Command> {
        let has_filter = target.filter.is_some();
        let query = self.query(rights, target, "a delete")?;
        Ok(if has_filter {
            Command::Delete(query)
        } else {
            Command::Truncate(query.table().to_owned())
        })
    }

    fn query(
        &self,
        rights: &Rights,
        Target { table, filter, all }: Target,
        what: &str,
    ) -> Result<Query> {
        rights.check(&table)?;
        if filter.is_none() && !all {
            return Err(
                Error::invalid(format!("{what} needs a filter, or \"all\": true")).in_table(&table)
            );
        }

        let query = Query::new(table).and(filter.unwrap_or_else(Filter::all));
        rights.check_joined(self.repository.resolve(&query)?.tables().iter())?;
        Ok(query)
    }
}

fn key_in_row(table: &Table, values: &[(String, Input)]) -> Result<Vec<Input>> {
    let part = |name: &String| {
        let given =
            values.iter().find(|(column, _)| column == name).map(|(_, value)| value.clone());
        given
            .ok_or_else(|| Error::invalid(format!("an upsert needs a key, or {name:?} in its row")))
    };
    table.key_columns().map(|column| part(&column.name)).collect()
}
