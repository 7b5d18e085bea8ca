//! The index that the planner chose for each recent shape of query.
//!
//! Any index finds the right rows, since its ranges are always worked out from the query at hand.
//! So a choice that is forgotten, or taken for another shape's, costs only speed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SLOTS: usize = 64;
/// The low bits of a slot are the choice, and the others are those of the shape's hash.
const CHOICE: u64 = 0xFFFF;
const PRIMARY_KEY: u64 = CHOICE;

/// What to read a table through.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Choice {
    /// The place of an index, or none for the rows' own tree.
    pub(crate) index: Option<usize>,
}

/// For one set of indexes.
pub(crate) struct Choices([AtomicU64; SLOTS]);

impl Default for Choices {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Choices {
    pub(crate) fn get(&self, shape: u64) -> Option<Choice> {
        let held = self.0[shape as usize % SLOTS].load(Relaxed);
        match held & CHOICE {
            _ if held & !CHOICE != shape & !CHOICE => None,
            PRIMARY_KEY => Some(Choice { index: None }),
            number => Some(Choice { index: Some(number.checked_sub(1)? as usize) }),
        }
    }

    pub(crate) fn keep(&self, shape: u64, choice: Choice) {
        let number = choice.index.map_or(PRIMARY_KEY, |at| (at as u64 + 1).min(PRIMARY_KEY));
        self.0[shape as usize % SLOTS].store(shape & !CHOICE | number, Relaxed);
    }
}
