//! Reads: by key, by query, as a stream, and several from one snapshot.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::{
    Collector, Grouping, Lent, Pager, ReplicaCapability, SnapshotCapability, Template, Window,
};
use nearcopy_core::capability::FreshnessCapability;
use nearcopy_core::{
    Aggregate, Error, ErrorKind, Expanded, Input, Key, PageToken, Plan, Reader, Repository,
    RepositoryExt, Result, Rows, TransactionOptions,
};

use super::access::Rights;
use super::answer::{Answer, Page, Tagged};
use super::freshness::{Aged, Freshness, Origin};
use super::meter::Meter;
use super::prepared::{PAGE_BYTES, Prepared, ReadRequest, page_size};
use super::templates::{QueryRequest, Templates};

/// The row, or the error that there is none. Unlike other errors, that is an answer, and has an age.
type Lookup = Aged<Result<Tagged>>;

/// How far [`Reads::encode_page`] got.
pub(crate) enum Encoded {
    /// The encoder has had all rows of the page. The token is where the next one starts.
    Page(Aged<Option<PageToken>>),
    /// It has had none. [`Reads::page`] answers, and with this freshness waits for nothing twice.
    Nothing(Freshness),
}

pub(crate) struct Reads {
    repository: Arc<dyn Repository>,
    replica: Arc<dyn FreshnessCapability>,
    store: Arc<dyn SnapshotCapability>,
    sort_memory: usize,
    templates: Templates,
}

impl Reads {
    pub(super) fn new(repository: Arc<dyn Repository>) -> Result<Self> {
        Ok(Self {
            replica: repository.require()?,
            store: repository.require()?,
            sort_memory: repository.require::<dyn ReplicaCapability>()?.sort_options().memory,
            repository,
            templates: Templates::default(),
        })
    }

    pub(crate) fn store(&self) -> Arc<dyn SnapshotCapability> {
        self.store.clone()
    }

    /// The most that one sort or grouping holds.
    pub(crate) fn sort_memory(&self) -> usize {
        self.sort_memory
    }

    /// The freshness to stream `read` with, which waits for nothing again, and whether the stream is
    /// likely to keep many rows in memory: the master's result, or a sort.
    pub(crate) async fn foresee_stream(
        &self,
        read: &Prepared,
        freshness: Freshness,
    ) -> Result<(Freshness, bool)> {
        let tables = Vec::from_iter(read.tables.iter().map(String::as_str));
        if let Origin::Master = freshness.origin(&*self.replica, &tables).await? {
            return Ok((Freshness::MASTER, true));
        }
        // If it has no plan, running it tells why.
        let plan = self.repository.explain(&read.limited()).await;
        Ok((freshness, plan.is_ok_and(|plan| plan.sorts)))
    }

    /// One whole row. This is the hot path, so it prepares nothing.
    pub(crate) async fn get(
        &self,
        rights: &Rights,
        table: &str,
        key: &[Input],
        freshness: Freshness,
    ) -> Result<Lookup> {
        let key = self.key(rights, table, key)?;
        let (row, age) = match freshness.origin(&*self.replica, &[table]).await? {
            Origin::Replica { age } => (self.repository.get(table, &key).await?, age),
            Origin::Master => {
                (self.replica.read_master().await?.get(table, &key).await?, Duration::ZERO)
            }
        };

        let row = row.map(|row| Tagged { etag: row.etag(), found: row.into() });
        Ok(Aged { value: row.ok_or_else(|| no_row(table, key)), age })
    }

    /// One row, with a selection or with related rows.
    pub(crate) async fn get_shaped(
        &self,
        rights: &Rights,
        request: ReadRequest,
        freshness: Freshness,
        meter: &Meter,
    ) -> Result<Lookup> {
        let table = request.query.table().to_owned();
        let key = self.key(rights, &table, request.key.as_deref().unwrap_or_default())?;
        let read = self.prepare(rights, request)?;

        let Aged { value: reader, age } = self.reader(&[&read], freshness).await?;
        let row = read.row(&key, &mut Collector::new(&meter.reading(reader))).await?;
        Ok(Aged { value: row.ok_or_else(|| no_row(&table, key)), age })
    }

    pub(crate) fn prepare(&self, rights: &Rights, request: ReadRequest) -> Result<Prepared> {
        Prepared::new(&*self.repository, rights, request)
    }

    /// The short way to a page of one table of the replica: the query is prepared once for its shape,
    /// and `encode` is lent each row.
    pub(crate) async fn encode_page(
        &self,
        rights: &Rights,
        request: &QueryRequest,
        freshness: Freshness,
        encode: impl FnMut(&Template, &[Lent<'_>]) -> Result<()> + Send,
    ) -> Result<Encoded> {
        let QueryRequest { text, parameters, after, offset, limit } = request;
        rights.check(&text.table)?;
        let Some(template) = self.templates.get(text, self.repository.catalog()) else {
            return Ok(Encoded::Nothing(freshness));
        };
        let limit = Some(page_size(*limit)? + 1);
        let query =
            template.bind(parameters, Window { limit, offset: *offset, after: after.as_ref() })?;

        let Origin::Replica { age } = freshness.origin(&*self.replica, &[&text.table]).await?
        else {
            return Ok(Encoded::Nothing(Freshness::MASTER));
        };
        let mut pager = Pager::new(&query, PAGE_BYTES, encode);
        Ok(match self.repository.read_into(&query, &mut pager).await? {
            true => Encoded::Page(Aged { value: pager.finish(), age }),
            false => Encoded::Nothing(freshness),
        })
    }

    pub(crate) async fn page(
        &self,
        read: &Prepared,
        freshness: Freshness,
        meter: &Meter,
    ) -> Result<Aged<Page>> {
        let Aged { value: reader, age } = self.reader(&[read], freshness).await?;
        Ok(Aged { value: read.page(&mut Collector::new(&meter.reading(reader))).await?, age })
    }

    /// All the rows. The limits of an answer hold for each of them apart, and `meter` counts
    /// those that are embedded in the latest.
    pub(crate) async fn stream(
        &self,
        read: Prepared,
        freshness: Freshness,
        meter: Meter,
    ) -> Result<Aged<BoxStream<'static, Result<Expanded>>>> {
        let Aged { value: reader, age } = self.reader(&[&read], freshness).await?;
        if read.wants_etags {
            return Err(Error::invalid("a stream has no place for ETags; ask for pages"));
        }
        let rows = reader.fetch(&read.limited()).await?;

        // Only an expansion reads on, and a snapshot of the master should not wait for a slow client.
        let reader = if read.shape.reads_on() { reader } else { self.repository.clone() };
        let shared = Arc::new((read, meter.reading(reader), meter));
        let found = rows.and_then(move |row| {
            let shared = shared.clone();
            async move {
                let (read, reader, meter) = &*shared;
                meter.forget_answer();
                loop {
                    match read.present(row.clone(), &mut Collector::new(reader)).await {
                        Err(_) if meter.is_short() => meter.make_room().await?,
                        presented => return presented,
                    }
                }
            }
        });
        Ok(Aged { value: found.boxed(), age })
    }

    pub(crate) async fn count(&self, read: &Prepared, freshness: Freshness) -> Result<Aged<u64>> {
        let Aged { value: reader, age } = self.reader(&[read], freshness).await?;
        Ok(Aged { value: reader.count(&read.limited()).await?, age })
    }

    pub(crate) async fn aggregate(
        &self,
        rights: &Rights,
        aggregate: &Aggregate,
        freshness: Freshness,
    ) -> Result<Aged<Rows>> {
        rights.check(aggregate.query().table())?;
        let grouping = Grouping::new(aggregate, |query| self.repository.resolve(query))?;
        let read = self.prepare(rights, ReadRequest::of(grouping.query().clone()))?;

        let Aged { value: reader, age } = self.reader(&[&read], freshness).await?;
        Ok(Aged { value: reader.aggregate(aggregate).await?, age })
    }

    pub(crate) async fn explain(
        &self,
        read: &Prepared,
        freshness: Freshness,
    ) -> Result<Aged<Plan>> {
        let age = self.reader(&[read], freshness).await?.age;
        Ok(Aged { value: self.repository.explain(&read.limited()).await?, age })
    }

    /// Answers all of `reads` from one snapshot.
    pub(crate) async fn together(
        &self,
        reads: &[Prepared],
        freshness: Freshness,
        meter: &Meter,
    ) -> Result<Aged<Vec<Answer>>> {
        let Aged { value: reader, age } = self.reader(&Vec::from_iter(reads), freshness).await?;
        let reader = meter.reading(reader);
        let mut collector = Collector::<dyn Reader>::new(&reader);
        let mut answers = Vec::new();
        for read in reads {
            answers.push(read.answer(&mut collector).await?);
            tokio::task::coop::consume_budget().await;
        }
        Ok(Aged { value: answers, age })
    }

    fn key(&self, rights: &Rights, table: &str, parts: &[Input]) -> Result<Key> {
        rights.check(table)?;
        self.repository.table(table)?.parse_key(parts)
    }

    /// What to read `reads` from. One that takes several steps gets a snapshot.
    async fn reader(
        &self,
        reads: &[&Prepared],
        freshness: Freshness,
    ) -> Result<Aged<Arc<dyn Reader>>> {
        let tables: Vec<_> =
            reads.iter().flat_map(|read| &read.tables).map(String::as_str).collect();
        let is_one_step = tables.len() == 1 && !reads.iter().any(|read| read.shape.reads_on());

        Ok(match freshness.origin(&*self.replica, &tables).await? {
            Origin::Master => {
                Aged { value: self.replica.read_master().await?.into(), age: Duration::ZERO }
            }
            Origin::Replica { age } if is_one_step => Aged { value: self.repository.clone(), age },
            Origin::Replica { age } => {
                let snapshot: Box<dyn Reader> =
                    self.repository.begin(TransactionOptions::read_only()).await?;
                Aged { value: snapshot.into(), age }
            }
        })
    }
}

fn no_row(table: &str, key: Key) -> Error {
    ErrorKind::NotFound.because("there is no such row").in_table(table).at_key(key)
}
