//! Reading a whole tree without keeping one snapshot open.
//!
//! fjall keeps every write buffer that was filled since the oldest open snapshot. Long work that
//! held on to one would make memory grow with all that others write meanwhile.

use std::ops::Range;

use fjall::Slice;
use nearcopy_core::Result;

use super::{Tree, View};

/// How much long work does in one step.
#[derive(Default)]
pub(crate) struct Allowance {
    items: usize,
    bytes: usize,
}

impl Allowance {
    const ITEMS: usize = 1000;
    const BYTES: usize = 256 << 10;

    /// Counts one item of this size.
    pub(crate) fn spend(&mut self, bytes: usize) {
        self.items += 1;
        self.bytes += bytes;
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.items >= Self::ITEMS || self.bytes >= Self::BYTES
    }
}

/// The part of a tree that is still to be read. Each piece may come from another snapshot.
pub(crate) struct Pieces {
    tree: Tree,
    left: Range<Vec<u8>>,
}

impl Pieces {
    /// It ends at the last key that `view` has, however fast others add keys after that.
    pub(crate) fn new(view: &View, tree: &Tree) -> Result<Self> {
        let start = tree.prefix();
        let all = start.clone()..crate::codec::key::successor(&start);
        let last = view.range(tree, all, true).next().transpose()?;
        let end = last.map(|(key, _)| just_after(&key)).unwrap_or_default();
        Ok(Self { tree: tree.clone(), left: start..end })
    }

    pub(crate) fn reads(&self, tree: &Tree) -> bool {
        self.tree.id == tree.id
    }

    /// The next keys and values as `view` has them, unless the tree has ended.
    pub(crate) fn next(&mut self, view: &View) -> Result<Option<Vec<(Slice, Slice)>>> {
        let mut entries = view.range(&self.tree, self.left.clone(), false);
        let mut allowance = Allowance::default();
        let mut piece = Vec::new();
        while !allowance.is_spent()
            && let Some((key, value)) = entries.next().transpose()?
        {
            allowance.spend(key.len() + value.len());
            piece.push((key, value));
        }

        let Some((last, _)) = piece.last() else { return Ok(None) };
        self.left.start = just_after(last);
        Ok(Some(piece))
    }
}

fn just_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}
