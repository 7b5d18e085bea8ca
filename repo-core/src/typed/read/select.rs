//! Queries whose rows are structs.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use crate::typed::{Condition, Context, Parameters, Sort, Storable, Storage};
use crate::{Filter, Input, Order, PageToken, Plan, Query, Result, Row};

/// A [`Query`] of one type, which names its fields and joins. Each method returns a new one.
#[must_use]
pub struct Select<S, C = crate::typed::Database> {
    pub(crate) storage: Storage<S, C>,
    pub(crate) query: Query,
}

impl<S, C: Clone> Clone for Select<S, C> {
    fn clone(&self) -> Self {
        Self { storage: self.storage.clone(), query: self.query.clone() }
    }
}

impl<S, C: Context> Select<S, C> {
    pub(crate) fn new(storage: Storage<S, C>, filter: Filter) -> Self {
        let vocabulary = storage.database().0.vocabulary.read().clone();
        let query = Query::filtered(storage.table(), filter).speaking(vocabulary);
        Self { storage, query }
    }
}

impl<S: Storable, C: Context> Select<S, C> {
    pub(crate) fn with(&self, query: Query) -> Self {
        Self { storage: self.storage.clone(), query }
    }

    /// The query itself, for untyped rows.
    pub fn untyped(&self) -> &Query {
        &self.query
    }

    /// With `values` in place of the first unbound `?`s.
    pub fn bind(&self, values: impl IntoIterator<Item = impl Into<Input>>) -> Result<Self> {
        Ok(self.with(self.query.bind(values)?))
    }

    /// The same, with values of mixed types, as in `("Oslo", 1.5, &ids)`.
    pub fn bind_with(&self, values: impl Parameters) -> Result<Self> {
        self.bind(values.to_values())
    }

    /// Only the rows that also pass `condition`, which the compiler has checked.
    pub fn filter(&self, condition: Condition<S>) -> Self {
        self.and(condition.into_filter())
    }

    /// Only the rows that also pass `filter`.
    pub fn and(&self, filter: Filter) -> Self {
        self.with(self.query.and(filter))
    }

    /// Also the rows that pass `filter`.
    pub fn or(&self, filter: Filter) -> Self {
        self.with(self.query.or(filter))
    }

    /// The rows for which the filter is false.
    pub fn not(&self) -> Self {
        self.with(self.query.not())
    }

    /// In the order of fields such as `["genre", "-price"]`.
    pub fn order_by(&self, fields: impl IntoIterator<Item = impl Into<Order>>) -> Self {
        self.with(self.query.order_by(fields))
    }

    /// In an order that the compiler has checked, as `Product::PRICE.descending().then(Product::NAME)`.
    pub fn sort_by(&self, order: impl Into<Sort<S>>) -> Self {
        self.order_by(order.into().terms)
    }

    /// At most `rows` rows.
    pub fn limit(&self, rows: u64) -> Self {
        self.with(self.query.limit(rows))
    }

    /// Without the first `rows` rows.
    pub fn offset(&self, rows: u64) -> Self {
        self.with(self.query.offset(rows))
    }

    /// Only the rows after the page that returned `token`.
    pub fn after(&self, token: PageToken) -> Self {
        self.with(self.query.after(token))
    }

    /// In a transaction, keeps others from changing the rows read until it ends.
    pub fn for_update(&self) -> Self {
        self.with(self.query.for_update())
    }

    fn load(&self, row: &Row) -> Result<S> {
        self.storage.binding.load(row)
    }

    /// The rows, as they are read.
    pub async fn stream(&self) -> Result<BoxStream<'static, Result<S>>> {
        let (rows, binding) =
            (self.storage.reader().await?.fetch(&self.query).await?, self.storage.binding.clone());
        Ok(rows.map(move |row| binding.load(&row?)).boxed())
    }

    /// All the rows, in memory.
    pub async fn fetch(&self) -> Result<Vec<S>> {
        self.stream().await?.try_collect().await
    }

    /// The first `size` rows, and a token for [`Select::after`] if more follow.
    pub async fn page(&self, size: u64) -> Result<(Vec<S>, Option<PageToken>)> {
        let page = self.query.page(self.storage.reader().await?, size).await?;
        Ok((page.rows.iter().map(|row| self.load(row)).collect::<Result<_>>()?, page.next))
    }

    /// How many rows there are.
    pub async fn count(&self) -> Result<u64> {
        self.storage.reader().await?.count(&self.query).await
    }

    /// Whether there is a row.
    pub async fn exists(&self) -> Result<bool> {
        self.query.exists(self.storage.reader().await?).await
    }

    /// The row. None and several are errors.
    pub async fn one(&self) -> Result<S> {
        self.load(&self.query.one(self.storage.reader().await?).await?)
    }

    /// The row, if there is one. Several are an error.
    pub async fn at_most_one(&self) -> Result<Option<S>> {
        self.query
            .at_most_one(self.storage.reader().await?)
            .await?
            .map(|row| self.load(&row))
            .transpose()
    }

    /// How the query is answered.
    pub async fn explain(&self) -> Result<Plan> {
        self.storage.reader().await?.explain(&self.query).await
    }

    /// Deletes the one row that matches, and returns it. If several match, none is deleted.
    pub async fn delete_one(&self) -> Result<S> {
        let transaction = self.storage.enclose().await?;
        let row = self.query.for_update().one(transaction.untyped().await?).await?;
        self.storage.within(&transaction).delete(self.storage.binding.key_of(&row)).await?;
        let deleted = self.load(&row)?;
        transaction.commit().await.map(|_| deleted)
    }

    /// Deletes every row that matches, all or none, and returns how many there were.
    pub async fn delete_all(&self) -> Result<u64> {
        let (transaction, mut deleted) = (self.storage.enclose().await?, 0);
        if self.storage.is_watched(crate::typed::Operation::Delete) {
            let mut rows = transaction.untyped().await?.fetch(&self.query.for_update()).await?;
            while let Some(row) = rows.try_next().await? {
                // It may have gone with an earlier one.
                self.storage
                    .within(&transaction)
                    .try_delete(self.storage.binding.key_of(&row))
                    .await?;
                deleted += 1;
            }
        } else {
            deleted = self.query.delete_in(transaction.untyped().await?).await?;
        }
        transaction.commit().await.map(|_| deleted)
    }
}
