//! The objects that the rows of one transaction have let go of.
//!
//! They are deleted only at the commit, since a number may be on its way from one row to another.

use std::collections::HashSet;

/// What a transaction has done with the numbers of large objects.
#[derive(Default)]
pub struct Releases {
    released: Vec<Release>,
    /// How many had been released at each savepoint.
    savepoints: Vec<usize>,
    adopted: HashSet<i64>,
}

/// An object that a row has let go of.
pub struct Release {
    /// Its number.
    pub number: i64,
    /// Whether another row may have it. Looking for one takes a scan, which a plain delete is spared.
    pub may_have_moved: bool,
}

impl Releases {
    /// Takes note of a write, by the numbers in its row before and after. A deleted row has none.
    pub fn note(&mut self, old: &[i64], new: Option<&[i64]>) {
        let kept = new.unwrap_or_default();
        self.adopted.extend(kept.iter().filter(|number| !old.contains(number)));
        let gone = old.iter().filter(|number| !kept.contains(number));
        self.released.extend(gone.map(|&number| Release { number, may_have_moved: new.is_some() }));
    }

    /// As [`Transaction::savepoint`](crate::Transaction::savepoint).
    pub fn savepoint(&mut self) {
        self.savepoints.push(self.released.len());
    }

    /// As [`Transaction::end_savepoint`](crate::Transaction::end_savepoint).
    pub fn end_savepoint(&mut self, keep: bool) {
        if let Some(before) = self.savepoints.pop().filter(|_| !keep) {
            self.released.truncate(before);
        }
    }

    /// All that were released, for the commit.
    pub fn take(&mut self) -> Vec<Release> {
        let Self { mut released, adopted, .. } = std::mem::take(self);
        released.iter_mut().for_each(|it| it.may_have_moved |= adopted.contains(&it.number));
        released
    }
}
