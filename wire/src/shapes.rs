//! What is worked out once for all statements that differ only in their values.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{Equivalent, Weighter};

use crate::plan::{Plan, Scope};
use crate::reason::Reason;
use crate::rules::Rules;
use crate::sql::{Effects, Outline, Scanned, masked};
use crate::statements::{Entry, Statements};

/// The memory for shapes, and that for plans.
const BYTES: u64 = 32 << 20;
/// About how many bytes a shape or a plan takes beside those that grow with its text.
const OVERHEAD: u64 = 2048;
/// The most runs of a shape that are left to the master untried, after one was too large.
const MAX_SKIPS: u32 = 1024;

/// A plan, or why there is none.
pub(crate) type Planned = Result<Arc<Plan>, Reason>;

pub(crate) struct Shape {
    id: u64,
    length: usize,
    pub(crate) outline: Outline,
    pub(crate) entry: Arc<Entry>,
    /// Its effects, above the number of the rules that they follow from.
    effects: AtomicU64,
    /// How many runs are still to be skipped, and how many were the last time.
    skips: AtomicU32,
    last_skips: AtomicU32,
}

impl Shape {
    fn new(outline: Outline, entry: Arc<Entry>, length: usize) -> Arc<Self> {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let (effects, skips, last_skips) = Default::default();
        Arc::new(Self {
            id: MADE.fetch_add(1, Relaxed),
            length,
            outline,
            entry,
            effects,
            skips,
            last_skips,
        })
    }

    pub(crate) fn effects(&self, rules: &Rules) -> Effects {
        const SHIFT: u32 = u64::BITS - u16::BITS;
        let known = self.effects.load(Relaxed);
        if known << u16::BITS == rules.number << u16::BITS {
            return Effects::from_bits_retain((known >> SHIFT) as u16);
        }
        let effects = rules.effects(&self.outline);
        self.effects.store(u64::from(effects.bits()) << SHIFT | rules.number, Relaxed);
        effects
    }

    /// Whether to try a long run. Each that is too large is work done twice, so they get rarer.
    pub(crate) fn may_run_long(&self) -> bool {
        self.skips.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err()
    }

    pub(crate) fn ran_long(&self, was_too_large: bool) {
        let skips =
            if was_too_large { (2 * self.last_skips.load(Relaxed)).clamp(1, MAX_SKIPS) } else { 0 };
        self.last_skips.store(skips, Relaxed);
        self.skips.store(skips / 2, Relaxed);
    }
}

/// What a plan depends on.
#[derive(Hash, PartialEq, Eq)]
struct PlanKey<Types, Within> {
    shape: u64,
    length: usize,
    types: Types,
    scope: Within,
}

type OwnedKey = PlanKey<Vec<u32>, Arc<Scope>>;

impl Equivalent<OwnedKey> for PlanKey<&[u32], &Scope> {
    fn equivalent(&self, key: &OwnedKey) -> bool {
        self.shape == key.shape && self.types == key.types && *self.scope == *key.scope
    }
}

#[derive(Clone)]
struct Scale;

impl Weighter<Vec<u8>, Arc<Shape>> for Scale {
    fn weight(&self, key: &Vec<u8>, shape: &Arc<Shape>) -> u64 {
        OVERHEAD + 3 * key.len() as u64 + 64 * shape.outline.mentions.len() as u64
    }
}

impl Weighter<OwnedKey, Planned> for Scale {
    fn weight(&self, key: &OwnedKey, planned: &Planned) -> u64 {
        let slots = planned.as_ref().map_or(0, |plan| plan.slots + plan.columns.len());
        OVERHEAD + (8 * key.length + 4 * key.types.len() + 128 * slots) as u64
    }
}

pub(crate) struct Shapes {
    shapes: Cache<Vec<u8>, Arc<Shape>, Scale, RandomState>,
    plans: Cache<OwnedKey, Planned, Scale, RandomState>,
    /// It stands for each statement that cannot be looked into.
    pub(crate) unknown: Arc<Shape>,
}

impl Shapes {
    pub(crate) fn new(statements: &Statements) -> Self {
        let items = (BYTES / OVERHEAD) as usize;
        let entry = statements.entry("(over 1 MiB, not in UTF-8, or prepared in SQL)");
        Self {
            shapes: Cache::with(
                items,
                BYTES,
                Scale,
                RandomState::default(),
                DefaultLifecycle::default(),
            ),
            plans: Cache::with(
                items,
                BYTES,
                Scale,
                RandomState::default(),
                DefaultLifecycle::default(),
            ),
            unknown: Shape::new(Outline::unknown(), entry, 0),
        }
    }

    pub(crate) fn of(&self, scanned: &Scanned<'_>, statements: &Statements) -> Arc<Shape> {
        let mut key = Vec::with_capacity(256);
        scanned.put_shape(&mut key);
        self.shapes.get(&key).unwrap_or_else(|| {
            let shape =
                Shape::new(Outline::new(scanned), statements.entry(&masked(scanned)), key.len());
            self.shapes.insert(key, shape.clone());
            shape
        })
    }

    pub(crate) fn plan(&self, shape: &Shape, types: &[u32], scope: &Scope) -> Option<Planned> {
        self.plans.get(&PlanKey { shape: shape.id, length: shape.length, types, scope })
    }

    pub(crate) fn keep_plan(
        &self,
        shape: &Shape,
        types: &[u32],
        scope: Arc<Scope>,
        planned: Planned,
    ) {
        self.plans.insert(
            PlanKey { shape: shape.id, length: shape.length, types: types.to_vec(), scope },
            planned,
        );
    }

    /// Those made under earlier rules would only keep these in memory.
    pub(crate) fn forget_plans(&self) {
        self.plans.clear();
    }
}
