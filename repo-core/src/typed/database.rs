//! A repository, and the types that are bound to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tokio::sync::OwnedMutexGuard;

use super::binding::{Binding, local_tables};
use super::model::Place;
use super::write::listener::Listener;
use super::{Model, Storable, Storage, Tx, lob};
use crate::backend::SourceCapability;
use crate::capability::{
    CatalogCapability, DeclareCapability, DefineCapability, Evolution, PlacementCapability,
};
use crate::query::Vocabulary;
use crate::{Error, ErrorKind, Repository, RepositoryExt, Result, TransactionOptions};

/// Hands out a [`Storage`] for each type. Clones share their triggers and listeners.
#[derive(Clone)]
pub struct Database(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) id: u128,
    pub(super) repository: Arc<dyn Repository>,
    evolution: Evolution,
    pub(super) bindings: RwLock<Vec<Arc<Binding>>>,
    pub(super) vocabulary: RwLock<Arc<Vocabulary>>,
    pub(super) listeners: RwLock<Vec<Arc<Listener>>>,
    registrations: AtomicU64,
    /// By the name of a table, what its types are bound under.
    table_locks: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>>,
}

/// Where typed calls run: on a [`Database`], each by itself, or in a [`Tx`].
pub trait Context: Clone + Send + Sync {
    #[doc(hidden)]
    fn parts(&self) -> (&Database, Option<&Tx<'_>>);
}

impl Context for Database {
    fn parts(&self) -> (&Database, Option<&Tx<'_>>) {
        (self, None)
    }
}

impl Context for &Database {
    fn parts(&self) -> (&Database, Option<&Tx<'_>>) {
        (self, None)
    }
}

/// A trigger or listener. It stays until [`Registration::remove`], also if this is dropped.
pub struct Registration {
    database: Database,
    pub(super) id: u64,
}

impl Registration {
    /// Removes the trigger or listener.
    pub fn remove(self) {
        self.database.0.listeners.write().retain(|listener| listener.id != self.id);
        for binding in self.database.0.bindings.read().iter() {
            binding.triggers.write().retain(|(id, _)| *id != self.id);
        }
    }
}

impl Database {
    /// Types over `repository`. A local table may change only in compatible ways.
    pub fn new(repository: Arc<dyn Repository>) -> Self {
        Self::with_evolution(repository, Evolution::default())
    }

    /// Types over `repository`, with the mutations that their local tables have gone through.
    pub fn with_evolution(repository: Arc<dyn Repository>, evolution: Evolution) -> Self {
        let (bindings, vocabulary, listeners, registrations, table_locks) = Default::default();
        Self(Arc::new(Shared {
            id: rand::random(),
            repository,
            evolution,
            bindings,
            vocabulary,
            listeners,
            registrations,
            table_locks,
        }))
    }

    /// The repository below, for capabilities and untyped rows. Its writes fire no triggers.
    pub fn repository(&self) -> &dyn Repository {
        &*self.0.repository
    }

    /// The storage of `S`. The first call checks `S`, and the types it joins, against the master, or
    /// with the master down against the remembered schema. With no master it creates their tables.
    pub async fn storage<S: Storable>(&self) -> Result<Storage<S>> {
        match self.binding(S::model()) {
            Err(_) => self.bind(&[S::model()]).await?,
            Ok(binding) if binding.local && binding.has_lost_columns(self.repository()) => {
                let _lock = self.lock_tables(&[S::model()]).await;
                self.define(&[S::model()]).await?;
            }
            Ok(_) => {}
        }
        Ok(Storage::new(self.binding(S::model())?, self.clone()))
    }

    /// Checks several types at once, so that their local tables change together or not at all.
    pub async fn bind(&self, models: &[&'static Model]) -> Result<()> {
        let mut new = self.unbound(models)?;
        let _locks = self.lock_tables(&new).await;
        new.retain(|model| self.binding(model).is_err());

        let has_master = self.repository().capability::<dyn SourceCapability>().is_some();
        let (local, remote): (Vec<_>, Vec<_>) =
            new.into_iter().partition(|model| !has_master || model.place == Place::LocalOnly);
        let mut added = self.bind_on_master(remote).await?;
        added.extend(self.bind_locally(local).await?);

        let mut bindings = self.0.bindings.write();
        let all = [bindings.as_slice(), &added].concat();
        *self.0.vocabulary.write() = Arc::new(vocabulary(&all)?);
        *bindings = all;
        Ok(())
    }

    /// Those of `models`, and of the types that they lead to, that are not bound yet.
    fn unbound(&self, models: &[&'static Model]) -> Result<Vec<&'static Model>> {
        let (mut pending, mut new) = (models.to_vec(), Vec::<&Model>::new());
        while let Some(model) = pending.pop() {
            if self.binding(model).is_err() && !new.iter().any(|seen| std::ptr::eq(*seen, model)) {
                model.check_fields()?;
                new.push(model);
                pending.extend(model.related());
            }
        }
        Ok(new)
    }

    /// A bind may wait for a transaction, so it must not keep that from binding types of other tables.
    async fn lock_tables(&self, models: &[&'static Model]) -> Vec<OwnedMutexGuard<()>> {
        let mut guards = Vec::new();
        // In one order, so that two binds cannot wait for each other.
        for name in BTreeSet::from_iter(models.iter().map(|model| model.local_name())) {
            let lock = self.0.table_locks.lock().entry(name).or_default().clone();
            guards.push(lock.lock_owned().await);
        }
        guards
    }

    async fn bind_locally(&self, models: Vec<&'static Model>) -> Result<Vec<Arc<Binding>>> {
        self.define(&models).await?;
        let bind = |model| Binding::local(model, self.repository(), self.0.id).map(Arc::new);
        models.into_iter().map(bind).collect()
    }

    /// Has the local store keep tables for `models`.
    async fn define(&self, models: &[&'static Model]) -> Result<()> {
        let Some(first) = models.first() else { return Ok(()) };
        let store = self
            .repository()
            .require::<dyn DefineCapability>()
            .map_err(|error| error.context(format_args!("{} is local-only", first.name)))?;

        let bindings = self.0.bindings.read().clone();
        let bound = Vec::from_iter(bindings.iter().filter(|it| it.local).map(|it| it.model));
        let evolution = local_tables::checking_types(&self.0.evolution, models);
        store.define(local_tables::tables(models, &bound)?, &evolution).await
    }

    async fn bind_on_master(&self, models: Vec<&'static Model>) -> Result<Vec<Arc<Binding>>> {
        if models.is_empty() {
            return Ok(Vec::new());
        }
        self.refresh().await?;
        let mut bindings = Vec::new();
        for model in models {
            let binding = Binding::on_master(model, self.repository(), self.0.id)?;
            if lob::is_used(model) {
                lob::declare(&binding, self.repository())?;
            }
            let (version, indexes) = binding.declarations()?;
            self.repository()
                .require::<dyn DeclareCapability>()?
                .declare(&binding.table.name, version, indexes)
                .await?;
            if let Some(placement) = self
                .repository()
                .capability::<dyn PlacementCapability>()
                .filter(|_| model.place == Place::MasterOnly)
            {
                placement.keep_on_master(&binding.table.name).await?;
            }
            bindings.push(Arc::new(binding));
        }
        self.refresh().await.map(|()| bindings)
    }

    /// Reads the master's catalog again, unless the master is down and a replica remembers it.
    async fn refresh(&self) -> Result<()> {
        match self.repository().require::<dyn CatalogCapability>()?.refresh().await {
            Err(error)
                if error.kind() == ErrorKind::MasterUnavailable
                    && !self.repository().catalog().tables().is_empty() =>
            {
                Ok(())
            }
            result => result.map(drop),
        }
    }

    pub(super) fn binding(&self, model: &Model) -> Result<Arc<Binding>> {
        find(&self.0.bindings.read(), model)
    }

    pub(super) fn join(&self, from: &Binding, name: &str) -> Result<crate::Join> {
        let found =
            self.0.vocabulary.read().joins.get(&(from.table.name.clone(), name.into())).cloned();
        found.ok_or_else(|| Error::invalid(format!("{} has no join {name:?}", from.model.name)))
    }

    pub(super) fn register(&self) -> Registration {
        Registration { database: self.clone(), id: self.0.registrations.fetch_add(1, Relaxed) }
    }

    /// Starts a transaction. In a replicated stack it runs on the master.
    pub async fn begin(&self) -> Result<Tx<'static>> {
        self.begin_with(TransactionOptions::default()).await
    }

    /// Starts a transaction that only reads. In a replicated stack it is a local snapshot.
    pub async fn snapshot(&self) -> Result<Tx<'static>> {
        self.begin_with(TransactionOptions::read_only()).await
    }

    /// Starts a transaction with these options.
    pub async fn begin_with(&self, options: TransactionOptions) -> Result<Tx<'static>> {
        Tx::begin(self.clone(), options, None).await
    }

    /// Rewrites the local rows that are stored in an earlier layout, and returns how many there were.
    /// That deletes the values of the fields that their types have dropped.
    pub async fn evolve(&self) -> Result<u64> {
        self.repository().require::<dyn DefineCapability>()?.evolve(&self.0.evolution).await
    }
}

/// The names that the types give to columns and joins.
fn vocabulary(bindings: &[Arc<Binding>]) -> Result<Vocabulary> {
    let mut vocabulary = Vocabulary { id: rand::random(), ..Vocabulary::default() };
    for binding in bindings {
        let in_table = |name: &str| (binding.table.name.clone(), name.to_owned());
        for (at, field) in binding.model.fields.iter().enumerate() {
            vocabulary
                .columns
                .insert(in_table(&field.column.name), binding.column(at).name.clone());
        }
        vocabulary.times.extend(binding.times.iter().map(|column| in_table(column)));
        for join in &binding.model.joins {
            let target = find(bindings, (join.target)())?;
            vocabulary
                .joins
                .insert(in_table(join.name), binding.join(join.name, &join.on, &target)?);
        }
    }
    Ok(vocabulary)
}

fn find(bindings: &[Arc<Binding>], model: &Model) -> Result<Arc<Binding>> {
    let found = bindings.iter().find(|binding| std::ptr::eq(binding.model, model));
    found.cloned().ok_or_else(|| {
        Error::invalid(format!("ask this database for the storage of {} first", model.name))
    })
}
