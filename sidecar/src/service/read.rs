//! Reads: by key, by query, as a stream, and several from one snapshot.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::{
    Error, ErrorKind, Etag, Input, Key, Query, Reader, Result, Row, Table, TransactionOptions,
};
use serde_json::value::RawValue;

use super::expansion::{Expansion, Renderer, etags, one_line};
use super::{Aged, Fields, Members, QuerySpec, Rights, Service, Style, to_json};

const DEFAULT_LIMIT: u64 = 100;
const MAX_LIMIT: u64 = 10_000;

/// A read that is checked against the catalog and the caller's rights.
struct Prepared {
    query: Query,
    key: Option<Key>,
    limit: Option<u64>,
    /// The columns to write, if whole rows have to be read for their ETags or joins.
    shown: Option<(Table, Vec<usize>)>,
    expansion: Expansion,
    tables: Vec<String>,
}

impl Service {
    fn prepare(
        &self,
        rights: &Rights,
        spec: QuerySpec,
        key: Option<&[Input]>,
        style: &Style,
    ) -> Result<Prepared> {
        let QuerySpec { mut query, limit, select, expand } = spec;
        rights.check(query.table())?;
        let selected = select.as_ref().map(|names| query.select(names));
        let resolved = self.repository.resolve(selected.as_ref().unwrap_or(&query))?;
        let expansion =
            Expansion::new(&expand, &resolved.table, &self.repository.catalog(), rights)?;
        let tables: Vec<_> = resolved.tables().into_iter().chain(expansion.tables()).collect();
        tables.iter().try_for_each(|table| rights.check(table))?;
        let mut shown = None;
        match selected {
            Some(selected) if !style.etags && key.is_none() && expand.is_empty() => {
                query = selected
            }
            _ => {
                shown =
                    resolved.select.map(|positions| (resolved.table.project(&positions), positions))
            }
        }
        let key = key.map(|parts| resolved.table.parse_key(parts)).transpose()?;
        Ok(Prepared { query, key, limit, shown, expansion, tables })
    }

    /// The master if the replica is not fresh enough for `style`, and else the replica's age.
    async fn choose(&self, tables: &[&str], style: &Style) -> Result<Result<f64, Box<dyn Reader>>> {
        let reached = match style.min_position {
            Some(position) => self.freshness.wait_for(position, tables).await?,
            None => true,
        };
        let age =
            tables.iter().filter_map(|table| self.freshness.age(table)).max().unwrap_or_default();
        match reached && style.max_stale.is_none_or(|limit| limit > Duration::ZERO && age <= limit)
        {
            true => Ok(Ok(age.as_secs_f64())),
            false => Ok(Err(self.freshness.read_master().await?)),
        }
    }

    /// What to read `reads` from. One that takes several steps gets a snapshot.
    async fn reader(&self, reads: &[Prepared], style: &Style) -> Result<Aged<Arc<dyn Reader>>> {
        let tables: Vec<_> =
            reads.iter().flat_map(|read| &read.tables).map(String::as_str).collect();
        Ok(match self.choose(&tables, style).await? {
            Err(master) => Aged(master.into(), 0.0),
            Ok(age) if tables.len() == 1 && reads[0].expansion.is_empty() => {
                Aged(self.repository.clone(), age)
            }
            Ok(age) => {
                let snapshot: Box<dyn Reader> =
                    self.repository.begin(TransactionOptions::read_only()).await?;
                Aged(snapshot.into(), age)
            }
        })
    }

    /// One row and its ETag. This is the hot path, so a plain read prepares nothing.
    pub(crate) async fn get(
        &self,
        rights: &Rights,
        name: &str,
        parts: &[Input],
        fields: &mut Fields,
    ) -> Result<Aged<Result<(String, Etag)>>> {
        let (style, spec) = (
            Style::take(fields)?,
            (!fields.is_empty()).then(|| QuerySpec::for_row(name, fields)).transpose()?,
        );
        fields.finish()?;
        rights.check(name)?;
        let key = self.repository.table(name)?.parse_key(parts)?;
        let missing = || {
            ErrorKind::NotFound.because("there is no such row").in_table(name).at_key(key.clone())
        };
        let Some(spec) = spec else {
            let (row, age) = match self.choose(&[name], &style).await? {
                Ok(age) => (self.repository.get(name, &key).await?, age),
                Err(master) => (master.get(name, &key).await?, 0.0),
            };
            let written = |row: Row| {
                let mut json = String::with_capacity(512);
                row.write_json(style.integers, &mut json);
                (json, row.etag())
            };
            return Ok(Aged(row.map(written).ok_or_else(missing), age));
        };
        let read = self.prepare(rights, spec, Some(parts), &style)?;
        let Aged(reader, age) = self.reader(std::slice::from_ref(&read), &style).await?;
        let mut renderer = Renderer::new(&*reader, style.integers);
        let row = Box::pin(read.answer(&*reader, &mut renderer, &style)).await?;
        Ok(Aged(row.map(|row| (renderer.out, row.etag())).ok_or_else(missing), age))
    }

    async fn query(
        &self,
        rights: &Rights,
        table: &str,
        fields: &mut Fields,
    ) -> Result<(Prepared, Style, Aged<Arc<dyn Reader>>)> {
        let (style, spec) = (Style::take(fields)?, QuerySpec::take(table, fields)?);
        fields.finish()?;
        let read = self.prepare(rights, spec, None, &style)?;
        let reader = self.reader(std::slice::from_ref(&read), &style).await?;
        Ok((read, style, reader))
    }

    pub(crate) async fn page(
        &self,
        rights: &Rights,
        table: &str,
        fields: &mut Fields,
    ) -> Result<Aged<String>> {
        let (read, style, Aged(reader, age)) = self.query(rights, table, fields).await?;
        let mut renderer = Renderer::new(&*reader, style.integers);
        read.answer(&*reader, &mut renderer, &style).await?;
        Ok(Aged(renderer.out, age))
    }

    /// All rows, one a line.
    pub(crate) async fn stream(
        &self,
        rights: &Rights,
        table: &str,
        fields: &mut Fields,
    ) -> Result<Aged<BoxStream<'static, Result<String>>>> {
        let (read, style, Aged(reader, age)) = self.query(rights, table, fields).await?;
        if style.etags {
            return Err(Error::invalid("a stream has no place for ETags; ask for pages"));
        }
        let rows = reader.fetch(&read.limited()).await?;
        // Only an expansion reads on, and a snapshot of the master should not wait for a slow client.
        let reader = if read.expansion.is_empty() { self.repository.clone() } else { reader };
        let shared = Arc::new((read, reader));
        let lines = rows.try_ready_chunks(64).map_err(|failed| failed.1).and_then(move |rows| {
            let shared = shared.clone();
            async move {
                let (mut text, (read, reader)) = (String::new(), &*shared);
                for row in rows {
                    let mut renderer = Renderer::new(&**reader, style.integers);
                    renderer.row(&row, read.shown.as_ref(), &read.expansion).await?;
                    text.extend([&one_line(renderer.out), "\n"]);
                }
                Ok(text)
            }
        });
        Ok(Aged(lines.boxed(), age))
    }

    pub(crate) async fn count(
        &self,
        rights: &Rights,
        table: &str,
        fields: &mut Fields,
    ) -> Result<Aged<String>> {
        let (read, _, Aged(reader, age)) = self.query(rights, table, fields).await?;
        Ok(Aged(format!("{{\"count\":{}}}", reader.count(&read.limited()).await?), age))
    }

    pub(crate) async fn explain(
        &self,
        rights: &Rights,
        table: &str,
        fields: &mut Fields,
    ) -> Result<Aged<String>> {
        let (read, _, Aged(_, age)) = self.query(rights, table, fields).await?;
        Ok(Aged(to_json(&self.repository.explain(&read.limited()).await?)?, age))
    }

    pub(crate) async fn reads(&self, rights: &Rights, fields: &mut Fields) -> Result<Aged<String>> {
        let (style, listed) = (Style::take(fields)?, fields.take::<Vec<Members>>("reads")?);
        fields.finish()?;
        let listed = listed.ok_or_else(|| {
            Error::invalid("give `reads`, a list of objects with a table, and a key or a query")
        })?;
        self.check_count(listed.len(), "reads")?;
        let prepare = |members| {
            let mut fields = Fields::default();
            fields.add_json(members);
            let table = fields
                .take::<String>("table")?
                .ok_or_else(|| Error::invalid("give its `table`"))?;
            let key = fields.take::<Box<RawValue>>("key")?.map(|key| super::write::key_parts(&key));
            let spec = if key.is_some() {
                QuerySpec::for_row(&table, &mut fields)?
            } else {
                QuerySpec::take(&table, &mut fields)?
            };
            let style = Style { etags: fields.flag("etags")? || style.etags, ..style };
            fields.finish()?;
            Ok((self.prepare(rights, spec, key.as_deref(), &style)?, style))
        };
        let numbered = listed.into_iter().enumerate().map(|(index, read)| {
            prepare(read).map_err(|error: Error| error.context(format_args!("read {index}")))
        });
        let (reads, styles): (Vec<_>, Vec<_>) = numbered.collect::<Result<_>>()?;
        let Aged(reader, age) = self.reader(&reads, &style).await?;
        let (mut renderer, mut found) = (Renderer::new(&*reader, style.integers), Vec::new());
        renderer.out += "{\"results\":[";
        for (read, style) in reads.iter().zip(&styles) {
            renderer.out.extend((!found.is_empty()).then_some(','));
            found.push(read.answer(&*reader, &mut renderer, style).await?);
            tokio::task::coop::consume_budget().await;
        }
        let tags = styles
            .iter()
            .any(|style| style.etags)
            .then(|| etags(found.iter().map(Option::as_ref)))
            .transpose()?;
        Ok(Aged(renderer.out + "]" + &tags.unwrap_or_default() + "}", age))
    }
}

impl Prepared {
    fn limited(&self) -> Query {
        self.limit.map_or_else(|| self.query.clone(), |limit| self.query.limit(limit))
    }

    /// Writes the row or null for a key, which is also returned, or else a page.
    async fn answer(
        &self,
        reader: &dyn Reader,
        renderer: &mut Renderer<'_>,
        style: &Style,
    ) -> Result<Option<Row>> {
        if let Some(key) = &self.key {
            let row = reader.get(self.query.table(), key).await?;
            match &row {
                Some(row) => renderer.row(row, self.shown.as_ref(), &self.expansion).await?,
                None => renderer.out += "null",
            }
            return Ok(row);
        }
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT);
        if limit > MAX_LIMIT {
            return Err(Error::invalid(format!(
                "limit may be at most {MAX_LIMIT}; page with `after`, or stream with Accept: application/x-ndjson"
            )));
        }
        let page = self.query.page(reader, limit).await?;
        renderer.out.reserve(page.rows.len() * 256);
        renderer.out += "{\"rows\":[";
        for (index, row) in page.rows.iter().enumerate() {
            renderer.out.extend((index > 0).then_some(','));
            renderer.row(row, self.shown.as_ref(), &self.expansion).await?;
        }
        renderer.out +=
            &format!("],\"next\":{}", to_json(&page.next.map(|token| token.to_string()))?);
        renderer.out.extend(style.etags.then(|| etags(page.rows.iter().map(Some))).transpose()?);
        renderer.out.push('}');
        Ok(None)
    }
}
