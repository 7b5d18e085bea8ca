//! Paging by key: a page starts after the last row of the one before, so writes cannot shift it.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures::TryStreamExt;
use serde_json::value::RawValue;

use super::Query;
use super::projection::read_fields;
use super::resolve::{Resolved, SortKey};
use crate::value::json;
use crate::{Error, Input, Integers, Reader, Result, Row, Table, Value};

/// One page of a query's rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// The rows.
    pub rows: Vec<Row>,
    /// Where the next page starts, if there is one.
    pub next: Option<PageToken>,
}

/// A place in a query's order, as text that is safe in a URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageToken(String);

/// What a token stands for.
#[derive(Debug, PartialEq)]
pub(super) struct Place {
    /// One for each term of the order.
    pub(super) values: Vec<Value>,
    /// That of the query which led here.
    pub(super) offset: u64,
}

impl PageToken {
    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// `id` is the [`order_id`] of the table and order.
    pub(super) fn encode(id: u32, table: &Table, order: &[SortKey], place: &Place) -> Self {
        let mut text = String::with_capacity(64);
        text.extend(["[", itoa::Buffer::new().format(id)]);
        for (key, value) in order.iter().zip(&place.values) {
            text.push(',');
            value.write_json(&key.field.column(table).ty, Integers::Numbers, &mut text);
        }
        if place.offset > 0 {
            text += &format!(",{}", place.offset);
        }
        Self(URL_SAFE_NO_PAD.encode(text + "]"))
    }

    pub(super) fn decode(&self, table: &Table, order: &[SortKey]) -> Result<Place> {
        let place = || -> Option<Place> {
            let text = String::from_utf8(URL_SAFE_NO_PAD.decode(&self.0).ok()?).ok()?;
            let items = json::items(&text)?;
            let (id, items) = items.split_first()?;
            (id.get() == order_id(table, order).to_string()).then_some(())?;

            let (terms, rest) = items.split_at_checked(order.len())?;
            let value = |(key, term): (&SortKey, &&RawValue)| {
                key.field.column(table).parse(&Input::Json(term.get().into())).ok()
            };
            let offset = match rest {
                [] => 0,
                [offset] => offset.get().parse().ok()?,
                _ => return None,
            };
            Some(Place {
                values: order.iter().zip(terms).map(value).collect::<Option<_>>()?,
                offset,
            })
        };
        place().ok_or_else(|| Error::invalid("`after` is not a page token of this table and order"))
    }
}

/// Tells the tokens of one table and order from those of others.
pub(super) fn order_id(table: &Table, order: &[SortKey]) -> u32 {
    // A rank means another label once an enum has changed.
    let term = |key: &SortKey| {
        let reading =
            key.field.lens.as_ref().map(|lens| format!("{:?}", lens.reading)).unwrap_or_default();
        format!("\0{}{}{reading}", key.descending, key.field.describe(table))
    };
    let terms = order.iter().map(term);
    let text: String = [table.name.clone()].into_iter().chain(terms).collect();
    xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u32
}

impl From<String> for PageToken {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Display for PageToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Query {
    /// Reads the first `size` rows, and a token for [`Query::after`] if more follow.
    pub async fn page(&self, reader: &(impl Reader + ?Sized), size: u64) -> Result<Page> {
        page_within(self, reader, size, usize::MAX).await
    }
}

/// [`Query::page`], but the page ends early, with the row that takes it past `max_bytes`.
pub async fn page_within(
    query: &Query,
    reader: &(impl Reader + ?Sized),
    size: u64,
    max_bytes: usize,
) -> Result<Page> {
    let mut probing = query.at_most(size.saturating_add(1));
    let resolved = reader.resolve(query)?;
    if let Some(names) = &mut probing.select {
        // The token is made from the order's columns, selected or not.
        for key in &resolved.order {
            names.extend(
                key.field.starts().into_iter().map(|at| resolved.table.columns[at].name.clone()),
            );
        }
    }

    let mut unread = reader.fetch(&probing).await?;
    let mut rows = Vec::new();
    let mut weight = 0;
    let more = loop {
        match unread.try_next().await? {
            None => break false,
            Some(_) if rows.len() as u64 == size || weight > max_bytes => break true,
            Some(row) => {
                weight += row.weight();
                rows.push(row);
            }
        }
    };
    drop(unread);

    let mut next = None;
    if let Some(last) = rows.last().filter(|_| more) {
        let terms = Vec::from_iter(resolved.order.iter().map(|key| key.field.clone()));
        let place = Place {
            values: read_fields(&terms, last.as_row_of(&resolved.table)?, reader).await?,
            offset: query.offset,
        };
        let Resolved { table, order, .. } = &resolved;
        next = Some(PageToken::encode(order_id(table, order), table, order, &place));
    }
    if let (Some(select), Some(first)) = (&resolved.select, rows.first()) {
        let positions: Vec<_> = (0..select.len()).collect();
        let projected = first.table().project(&positions);
        rows = rows.iter().map(|row| row.project(&projected, &positions)).collect::<Result<_>>()?;
    }
    Ok(Page { rows, next })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{Catalog, Column, Type};

    fn resolve(token: Option<PageToken>) -> Result<Resolved> {
        let table = Table::builder("t")
            .column(Column::new("id", Type::Int))
            .column(Column::new("word", Type::Text));
        let query = Query::new("t").order_by(["-word"]);
        token
            .map_or(query.clone(), |token| query.after(token))
            .resolve(&Catalog::new([table.key(["id"]).build()?], Default::default()))
    }

    proptest! {
        #[test]
        fn a_token_keeps_its_place(word: Option<String>, id: i64) {
            let (query, place) = (resolve(None).unwrap(), vec![word.into(), id.into()]);
            let token = PageToken::encode(order_id(&query.table, &query.order), &query.table, &query.order, &Place { values: place.clone(), offset: 3 });
            prop_assert_eq!(resolve(Some(token)).unwrap().after, Some(place));
        }

        #[test]
        fn a_forged_token_is_refused_or_is_a_whole_place(inside in r#"(,(1|1e999|"a"|null|\[|\{\}|.)){0,3}"#) {
            let query = resolve(None).unwrap();
            let forged = URL_SAFE_NO_PAD.encode(format!("[{}{inside}]", order_id(&query.table, &query.order)));
            match resolve(Some(forged.into())) {
                Ok(resolved) => prop_assert_eq!(resolved.after.unwrap().len(), 2),
                Err(error) => prop_assert_eq!(error.kind(), crate::ErrorKind::Invalid),
            }
        }
    }
}
