//! Writes: one row, a transaction, or all that a filter matches.

use nearcopy_core::backend::uncancellable;
use nearcopy_core::{Commit, Error, Input, Query, Result, Row, TransactionOptions, Write};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::expansion::etags;
use super::{Fields, Members, Rights, Service, Style};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verb {
    Insert,
    Update,
    Delete,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Operation {
    op: Verb,
    table: String,
    key: Option<Box<RawValue>>,
    row: Option<Members>,
    if_match: Option<String>,
}

/// One write as a caller gives it.
pub(crate) struct Order<'a> {
    pub(crate) verb: Verb,
    pub(crate) table: &'a str,
    pub(crate) key: Option<&'a [Input]>,
    pub(crate) row: Option<Members>,
    pub(crate) if_match: Option<&'a str>,
}

/// The values of a key, which is an array, or the one value itself.
pub(super) fn key_parts(key: &RawValue) -> Vec<Input> {
    let parts = serde_json::from_str::<Vec<&RawValue>>(key.get()).unwrap_or_else(|_| vec![key]);
    parts.iter().map(|part| Input::Json(part.get().to_owned())).collect()
}

impl Service {
    fn to_write(&self, rights: &Rights, order: Order<'_>) -> Result<Write> {
        rights.check(order.table)?;
        let table = self.repository.table(order.table)?;
        let mut write = match (order.verb, order.key) {
            (Verb::Insert, None) => Write::insert(order.table),
            (Verb::Update, Some(key)) => Write::update(order.table, table.parse_key(key)?),
            (Verb::Delete, Some(key)) => Write::delete(order.table, table.parse_key(key)?),
            (Verb::Insert, Some(_)) => {
                return Err(Error::invalid("an insert takes its key in the row"));
            }
            (_, None) => return Err(Error::invalid("an update or delete needs a key")),
        };
        for (column, value) in order.row.into_iter().flat_map(|row| row.0) {
            write = write.set(column, Input::Json(value.get().to_owned()));
        }
        for tag in order.if_match.iter().flat_map(|tags| tags.split(',')) {
            let Ok(etag) = tag.parse();
            write = if tag.trim() == "*" { write.any_version() } else { write.if_match(etag) };
        }
        Ok(write)
    }

    /// A write goes on if its caller hangs up, so that it is never cut off between its commits.
    async fn run(&self, writes: Vec<Write>) -> Result<(Vec<Option<Row>>, Commit)> {
        let repository = self.repository.clone();
        let (written, commit) =
            uncancellable(async move { repository.write_all(&writes).await }).await?;
        Ok((written.into_iter().map(|written| written.new).collect(), commit))
    }

    /// Returns the row as the master stored it.
    pub(crate) async fn write(
        &self,
        rights: &Rights,
        order: Order<'_>,
    ) -> Result<(Option<Row>, Commit)> {
        let (mut rows, commit) = self.run(vec![self.to_write(rights, order)?]).await?;
        Ok((rows.pop().flatten(), commit))
    }

    pub(crate) async fn transact(
        &self,
        rights: &Rights,
        fields: &mut Fields,
    ) -> Result<(String, Commit)> {
        let (style, operations) =
            (Style::take(fields)?, fields.take::<Vec<Operation>>("operations")?);
        fields.finish()?;
        let operations = operations.ok_or_else(|| {
            Error::invalid("give `operations`, a list of inserts, updates and deletes")
        })?;
        self.check_count(operations.len(), "operations")?;
        let write = |(index, Operation { op, table, key, row, if_match })| {
            let key = key.map(|key| key_parts(&key));
            let order = Order {
                verb: op,
                table: &table,
                key: key.as_deref(),
                row,
                if_match: if_match.as_deref(),
            };
            self.to_write(rights, order)
                .map_err(|error| error.context(format_args!("operation {index}")))
        };
        let (rows, commit) =
            self.run(operations.into_iter().enumerate().map(write).collect::<Result<_>>()?).await?;
        let mut json = String::from("{\"results\":[");
        for (index, row) in rows.iter().enumerate() {
            json.extend((index > 0).then_some(','));
            match row {
                Some(row) => row.write_json(style.integers, &mut json),
                None => json += "null",
            }
        }
        let tags = style.etags.then(|| etags(rows.iter().map(Option::as_ref))).transpose()?;
        Ok((json + "]" + &tags.unwrap_or_default() + "}", commit))
    }

    pub(crate) async fn delete(
        &self,
        rights: &Rights,
        table: &str,
        fields: &mut Fields,
    ) -> Result<(String, Commit)> {
        let (filter, all) = (fields.filter()?, fields.flag("all")?);
        fields.finish()?;
        rights.check(table)?;
        if filter.is_none() && !all {
            return Err(Error::invalid("a delete needs a filter, or \"all\": true").in_table(table));
        }
        let (everything, repository) = (Query::new(table), self.repository.clone());
        let query = filter.map(|filter| everything.and(filter));
        repository
            .resolve(query.as_ref().unwrap_or(&everything))?
            .tables()
            .iter()
            .try_for_each(|table| rights.check(table))?;
        uncancellable(async move {
            let transaction = repository.begin(TransactionOptions::default()).await?;
            let deleted = match query {
                Some(query) => query.delete_in(&*transaction).await?,
                None => transaction.truncate(everything.table()).await?,
            };
            Ok((format!("{{\"deleted\":{deleted}}}"), transaction.commit().await?))
        })
        .await
    }
}
