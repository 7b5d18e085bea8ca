//! Drift that a dry run has found, and that no resync has repaired since.

use nearcopy_core::capability::Sample;

/// The most rows that are listed.
pub(crate) const MAX_SAMPLES: usize = 20;

#[derive(Clone, Default)]
pub(crate) struct Unrepaired {
    /// There are at least so many. Passes over parts of a table may have found the same rows.
    rows: u64,
    samples: Vec<Sample>,
    /// How often rows have been added, to tell whether a pass began after all that is known.
    additions: u64,
}

impl Unrepaired {
    pub(crate) fn rows(&self) -> u64 {
        self.rows
    }

    pub(crate) fn samples(&self) -> &[Sample] {
        &self.samples
    }

    pub(crate) fn additions(&self) -> u64 {
        self.additions
    }

    /// Adds `samples` of a dry run, which has now found `rows` in all.
    pub(crate) fn add(&mut self, samples: &[Sample], rows: u64) {
        for sample in samples {
            if self.samples.len() < MAX_SAMPLES
                && self.samples.iter().all(|it| it.key != sample.key)
            {
                self.samples.push(sample.clone());
            }
        }
        self.rows = self.rows.max(rows).max(self.samples.len() as u64);
        self.additions += 1;
    }

    /// Takes out those of the `repaired` rows that are listed.
    pub(crate) fn remove(&mut self, repaired: &[Sample]) {
        let before = self.samples.len();
        self.samples.retain(|sample| repaired.iter().all(|it| it.key != sample.key));
        self.rows -= (before - self.samples.len()) as u64;
    }

    /// Has just what a pass over the whole table has left, as with a new copy nothing.
    pub(crate) fn replace(&mut self, left: Self) {
        *self = Self { additions: self.additions, ..left };
    }
}
