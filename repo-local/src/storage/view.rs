//! Reading one snapshot, with a transaction's own changes on top.

use std::iter::Peekable;
use std::ops::{Bound, Range};
use std::sync::Arc;

use fjall::{Readable, Slice};
use nearcopy_core::Result;

use super::overlay::{Changes, Layer};
use super::{Overlay, State, Tree};
use crate::codec::key::{MAX_LENGTH, successor};

/// Keys and values, in the order asked for.
pub(crate) type Entries = Box<dyn Iterator<Item = Result<(Slice, Slice)>> + Send>;

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) state: Arc<State>,
    pub(crate) overlay: Overlay,
}

impl View {
    pub(crate) fn new(state: Arc<State>) -> Self {
        Self { state, overlay: Overlay::default() }
    }

    pub(crate) fn get(&self, tree: &Tree, key: &[u8]) -> Result<Option<Slice>> {
        for layer in self.overlay.layers.iter().rev().filter(|_| key.len() <= MAX_LENGTH) {
            let found = match layer {
                Layer::Memory(changes) => changes.get(key).cloned(),
                Layer::Spilled(draft) => self.state.faults.check(draft.tree.keyspace.get(key))?,
            };
            if let Some(value) = found {
                return Ok(Some(value).filter(|value| !value.is_empty()));
            }
        }
        self.state.get(tree, key)
    }

    /// The entries whose keys begin with `prefix`.
    pub(crate) fn prefix(&self, tree: &Tree, prefix: &[u8]) -> Entries {
        self.range(tree, prefix.to_vec()..successor(prefix), false)
    }

    pub(crate) fn range(&self, tree: &Tree, mut range: Range<Vec<u8>>, reverse: bool) -> Entries {
        // No stored key is longer, so cutting a bound one byte later leaves every key on its side.
        range.start.truncate(MAX_LENGTH + 1);
        range.end.truncate(MAX_LENGTH + 1);
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let stored = |iter: fjall::Iter| -> Entries {
            let faults = self.state.faults.clone();
            let entries = iter.map(move |guard| faults.check(guard.into_inner()));
            if reverse { Box::new(entries.rev()) } else { Box::new(entries) }
        };
        let base = stored(self.state.snapshot.range(&tree.keyspace, &*range.start..&*range.end));
        if self.overlay.layers.is_empty() && self.state.unapplied.is_empty() {
            return base;
        }
        let committed = self.state.unapplied.iter().cloned().map(Layer::Spilled);
        let merged =
            committed.chain(self.overlay.layers.iter().cloned()).fold(base, |below, layer| {
                let above = match layer {
                    Layer::Memory(changes) => in_memory(changes, &range, reverse),
                    Layer::Spilled(draft) => stored(draft.tree.keyspace.range(range.clone())),
                };
                shadow(below.peekable(), above.peekable(), reverse)
            });
        Box::new(merged.filter(|entry| !matches!(entry, Ok((_, value)) if value.is_empty())))
    }
}

fn in_memory(changes: Arc<Changes>, range: &Range<Vec<u8>>, reverse: bool) -> Entries {
    let mut start = Bound::Included(Slice::from(&range.start));
    let mut end = Bound::Excluded(Slice::from(&range.end));
    Box::new(std::iter::from_fn(move || {
        let mut left = changes.range::<Slice, _>((start.as_ref(), end.as_ref()));
        let (key, value) = if reverse { left.next_back() } else { left.next() }?;
        *(if reverse { &mut end } else { &mut start }) = Bound::Excluded(key.clone());
        Some(Ok((key.clone(), value.clone())))
    }))
}

/// Both in order; of two with the same key, the one `above`.
fn shadow(mut below: Peekable<Entries>, mut above: Peekable<Entries>, reverse: bool) -> Entries {
    Box::new(std::iter::from_fn(move || match (below.peek(), above.peek()) {
        (Some(Ok((low, _))), Some(Ok((high, _)))) if low == high => {
            below.next();
            above.next()
        }
        (Some(Ok((low, _))), Some(Ok((high, _)))) if (low < high) != reverse => below.next(),
        (Some(Err(_)), _) | (_, None) => below.next(),
        _ => above.next(),
    }))
}
