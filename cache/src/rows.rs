//! The rows that are held.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::SharedSeed;
use foldhash::fast::RandomState;
use foldhash::quality::SeedableRandomState;
use nearcopy_core::backend::random;
use nearcopy_core::capability::{CacheStats, CacheStatsCapability};
use nearcopy_core::{Key, Reader, Result, Row};

use crate::CacheOptions;
use crate::doorkeeper::Doorkeeper;
use crate::queries::Answer;
use crate::recent::Recent;
use crate::stamps::Stamps;

/// What moka spends on an entry.
const OVERHEAD: usize = 200;
/// One in this many hits on a recent row is told to moka. A prime, so that no cycle of keys is left out.
const REFRESH: u64 = 31;

#[derive(Clone)]
pub(crate) enum Held {
    Answer(Arc<Answer>),
    Row(Row),
    Absent(Arc<(String, Key)>),
}

pub(crate) struct RowCache {
    /// By the hash of table and key, so that a look-up copies nothing: the stamp, and what it is for.
    pub(crate) entries: moka::sync::Cache<u64, (u64, Held), RandomState>,
    pub(crate) doorkeeper: Doorkeeper,
    /// The questions whose answers were kept. It turns one that never repeats away sooner than moka.
    pub(crate) answered: Doorkeeper,
    /// Past this many bytes, a row is kept only when it is asked for again.
    nearly_full: u64,
    /// None if rows expire, which only moka knows of.
    recent: Option<Recent>,
    pub(crate) hasher: SeedableRandomState,
    pub(crate) stamps: Stamps,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl RowCache {
    pub(crate) fn new(options: &CacheOptions) -> Self {
        let weigh = |_: &u64, (_, held): &(u64, Held)| {
            let bytes = match held {
                Held::Row(row) => row.kept_weight(),
                Held::Answer(answer) => answer.weight(),
                Held::Absent(absent) => absent.0.len() + absent.1.weight(),
            };
            u32::try_from(bytes + OVERHEAD).unwrap_or(u32::MAX)
        };
        // The doorkeeper decides what gets in. moka's own rule would keep out any heavy entry.
        let mut builder = moka::sync::Cache::builder()
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .max_capacity(options.bytes)
            .weigher(weigh);
        if let Some(time) = options.time_to_live {
            // moka panics past a thousand years.
            builder = builder.time_to_live(time.min(std::time::Duration::from_secs(1 << 32)));
        }
        let (hits, misses) = Default::default();
        Self {
            entries: builder.build_with_hasher(RandomState::default()),
            hasher: SeedableRandomState::with_seed(random(), SharedSeed::global_fixed()),
            stamps: Stamps::new(),
            doorkeeper: Doorkeeper::new(),
            answered: Doorkeeper::new(),
            recent: options.time_to_live.is_none().then(Recent::new),
            nearly_full: options.bytes / 8 * 7,
            hits,
            misses,
        }
    }

    fn hash(&self, table: &str, key: &Key) -> u64 {
        self.hasher.hash_one((table, key))
    }

    pub(crate) fn table_hash(&self, table: &str) -> u64 {
        self.hasher.hash_one(table)
    }

    /// The hashes whose stamps a write to this row must open.
    pub(crate) fn reach(&self, table: &str, key: &Key) -> [u64; 2] {
        [self.hash(table, key), self.table_hash(table)]
    }

    pub(crate) async fn get(
        &self,
        store: &dyn Reader,
        table: &str,
        key: &Key,
    ) -> Result<Option<Row>> {
        let hash = self.hash(table, key);
        let Some(stamp) = self.stamps.read(hash) else {
            self.misses.fetch_add(1, Relaxed);
            return store.get(table, key).await;
        };
        let is_it = |row: &Row| {
            let (schema, values) = (row.table(), row.values());
            schema.name == table && schema.key.iter().map(|at| &values[*at]).eq(key.iter())
        };
        if let Some(row) =
            self.recent.as_ref().and_then(|recent| recent.get(hash, stamp)).filter(is_it)
        {
            // moka must hear of some hits, or it would evict the hottest rows.
            if self.hits.fetch_add(1, Relaxed).is_multiple_of(REFRESH) {
                self.entries.get(&hash);
            }
            return Ok(Some(row));
        }
        let hit = match self.entries.get(&hash).filter(|(held_at, _)| *held_at == stamp) {
            Some((_, Held::Row(row))) if is_it(&row) => {
                self.recent.iter().for_each(|recent| recent.set(hash, stamp, &row));
                Some(Some(row))
            }
            Some((_, Held::Absent(absent))) if absent.0 == table && absent.1 == *key => Some(None),
            _ => None,
        };
        if let Some(found) = hit {
            self.hits.fetch_add(1, Relaxed);
            return Ok(found);
        }
        self.misses.fetch_add(1, Relaxed);
        let found = store.get(table, key).await?;
        if self.entries.weighted_size() > self.nearly_full && !self.doorkeeper.knows(hash) {
            return Ok(found);
        }
        // A write opens the stamp of the row's own key, so no other spelling of it may be held.
        let held = match &found {
            Some(row) => is_it(row).then(|| Held::Row(row.clone())),
            None => store
                .table(table)
                .is_ok_and(|table| {
                    !table.key_folds() && table.coerce_key(key).is_ok_and(|own| *own == *key)
                })
                .then(|| Held::Absent(Arc::new((table.to_owned(), key.clone())))),
        };
        if let Some(held) = held {
            self.entries.insert(hash, (stamp, held));
        }
        Ok(found)
    }
}

impl CacheStatsCapability for RowCache {
    fn stats(&self) -> CacheStats {
        self.entries.run_pending_tasks();
        let mut stats = CacheStats::default();
        (stats.hits, stats.misses) = (self.hits.load(Relaxed), self.misses.load(Relaxed));
        (stats.entries, stats.bytes) = (self.entries.entry_count(), self.entries.weighted_size());
        stats
    }
}
