//! What a write does to a transaction's work: constraints, locks and cascades.

use nearcopy_core::backend::{Action, Mutation};
use nearcopy_core::{ErrorKind, Result, Written};

use super::server::{Author, Rows, Step, Work};
use crate::scenario::{Feature, Scenario};
use crate::schema::{Fields, Kind, Place};

/// One statement, run on a copy of the work, which counts only if all its locks are free.
pub(super) struct Statement<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) committed: &'a Rows,
    pub(super) work: Work,
}

impl Statement<'_> {
    pub(super) fn mutate(&mut self, mutation: &Mutation) -> Result<Written> {
        let table = &mutation.table;
        let kind = Kind::named(&table.name);
        let (Action::Update(key) | Action::Delete(key)) = &mutation.action else {
            let values = mutation.insertion();
            let new = Fields::BLANK.with(values.iter().map(|(at, value)| (*at, value)));
            self.check_and_change(kind, None, Some(new))?;
            return Ok(Written::new(None, Some(new.to_row(table))));
        };

        let current = self.lock(Place::of_key(kind, key)).map(|old| old.to_row(table));
        let old_row = mutation.check(key, current.filter(|row| table.admits(row)))?;
        let old = Fields::of_row(&old_row);
        let new = match mutation.action {
            Action::Delete(_) => None,
            _ => Some(old.with(mutation.assignments(&old_row)?.iter().map(|(at, v)| (*at, v)))),
        };
        self.check_and_change(kind, Some(old), new)?;
        Ok(Written::new(Some(old_row), new.map(|new| new.to_row(table))))
    }

    /// nearcopy deletes row by row. Other programs use TRUNCATE where nothing refers to the table.
    pub(super) fn truncate(&mut self, kind: Kind, author: Author) -> u64 {
        let steps_before = self.work.steps.len();
        let mut deleted = 0;
        for place in kind.places() {
            if let Some(old) = self.lock(place) {
                self.change(kind, Some(old), None, false);
                deleted += 1;
            }
        }

        self.work.wholesale = true;
        if author == Author::Other && kind.child().is_none() {
            self.work.steps.truncate(steps_before);
            self.work.steps.push(Step::Truncate(kind));
        }
        deleted
    }

    fn read(&self, place: Place) -> Option<Fields> {
        let committed = || self.committed.get(&place).copied();
        self.work.written.get(&place).copied().unwrap_or_else(committed)
    }

    fn lock(&mut self, place: Place) -> Option<Fields> {
        self.work.locks.insert(place);
        self.read(place)
    }

    fn check_and_change(
        &mut self,
        kind: Kind,
        old: Option<Fields>,
        new: Option<Fields>,
    ) -> Result<()> {
        if let Some(new) = new {
            let moves = old.is_none_or(|old| old.place(kind) != new.place(kind));
            if moves && self.lock(new.place(kind)).is_some() {
                return Err(ErrorKind::DuplicateKey.because("the key is taken"));
            }

            let refers_anew = old.is_none_or(|old| old.parent != new.parent);
            if let (Some(kind), Some(slot)) = (kind.parent(), new.parent)
                && self.scenario.has(Feature::Cascades)
                && refers_anew
                && self.lock(Place { kind, slot }).is_none()
            {
                return Err(ErrorKind::Constraint.because("there is no such parent"));
            }
        }
        self.change(kind, old, new, false);
        Ok(())
    }

    fn change(&mut self, kind: Kind, old: Option<Fields>, new: Option<Fields>, cascaded: bool) {
        self.work.steps.push(Step::Row { kind, old, new, cascaded });
        let removal = old.map(|old| (old.place(kind), None));
        for (place, fields) in removal.into_iter().chain(new.map(|n| (n.place(kind), Some(n)))) {
            self.work.locks.insert(place);
            self.work.written.insert(place, fields);
            if cascaded {
                self.work.cascaded.insert(place);
            }
        }

        if let (Some(old), Some(child)) = (old, kind.child())
            && self.scenario.has(Feature::Cascades)
            && new.is_none_or(|new| new.id != old.id)
        {
            self.cascade(child, old.id, new.map(|new| new.id));
        }
    }

    fn cascade(&mut self, kind: Kind, old_parent: i64, new_parent: Option<i64>) {
        let stays =
            new_parent.is_some() || (kind == Kind::Doc && self.scenario.has(Feature::SetNull));
        for place in kind.places() {
            if let Some(old) = self.read(place).filter(|old| old.parent == Some(old_parent)) {
                let new = stays.then_some(Fields { parent: new_parent, ..old });
                self.change(kind, Some(old), new, true);
            }
        }
    }
}
