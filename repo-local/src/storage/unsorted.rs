//! Entries of one tree that wait in memory to be sorted.

use super::Tree;

/// The bytes are kept in pieces of this size, which are never moved, and which the allocator can
/// give to the next run.
const PIECE: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Unsorted {
    pieces: Vec<Vec<u8>>,
    places: Vec<Place>,
    bytes: usize,
}

/// Where an entry's key is, with its value after it.
#[derive(Clone, Copy)]
struct Place {
    /// The key's first bytes after the tree's number. They decide most comparisons, with no look at
    /// the pieces.
    head: [u64; 3],
    piece: u32,
    start: u16,
    key_length: u16,
    value_length: u32,
}

impl Place {
    fn key<'a>(&self, pieces: &'a [Vec<u8>]) -> &'a [u8] {
        &pieces[self.piece as usize][self.start as usize..][..self.key_length as usize]
    }

    fn value<'a>(&self, pieces: &'a [Vec<u8>]) -> &'a [u8] {
        let start = self.start as usize + self.key_length as usize;
        &pieces[self.piece as usize][start..][..self.value_length as usize]
    }
}

impl Unsorted {
    /// `key` begins with the number of any tree. Like fjall, it takes no key of 64 KiB and no value of 4 GiB.
    pub(super) fn push(&mut self, key: &[u8], value: &[u8]) {
        let length = key.len() + value.len();
        if self.pieces.last().is_none_or(|last| last.capacity() - last.len() < length) {
            // An entry that would leave much of a piece unused gets one of its own size.
            self.pieces.push(Vec::with_capacity(if length > PIECE / 8 { length } else { PIECE }));
        }
        let number = self.pieces.len() - 1;
        let piece = &mut self.pieces[number];

        let mut head = [0; 24];
        let known = &key[Tree::PREFIX..key.len().min(Tree::PREFIX + head.len())];
        head[..known.len()].copy_from_slice(known);
        self.places.push(Place {
            head: std::array::from_fn(|at| u64::from_be_bytes(head.as_chunks().0[at])),
            piece: number as u32,
            start: piece.len() as u16,
            key_length: key.len() as u16,
            value_length: value.len() as u32,
        });

        piece.extend_from_slice(key);
        piece.extend_from_slice(value);
        self.bytes += length;
    }

    /// The bytes of its keys and values.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// About how much memory it takes.
    pub(super) fn weight(&self) -> usize {
        self.bytes + size_of_val(self.places.as_slice())
    }

    /// Whether the entries came in the order of their keys.
    pub(super) fn is_sorted(&self) -> bool {
        self.places.is_sorted_by_key(|place| &place.key(&self.pieces)[Tree::PREFIX..])
    }

    /// The keys, as those of `tree`, in order and each once, with their values.
    pub(super) fn sort(
        &mut self,
        tree: &Tree,
    ) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + Clone {
        let Self { pieces, places, .. } = self;
        for place in &*places {
            pieces[place.piece as usize][place.start as usize..][..Tree::PREFIX]
                .copy_from_slice(&tree.id.to_be_bytes());
        }

        let pieces = &*pieces;
        let order = |a: &Place, b: &Place| {
            a.head.cmp(&b.head).then_with(|| a.key(pieces).cmp(b.key(pieces)))
        };
        places.sort_unstable_by(order);
        places.dedup_by(|a, b| order(a, b).is_eq());
        places.iter().map(|place| (place.key(pieces), place.value(pieces)))
    }
}
