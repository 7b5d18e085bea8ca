//! Making up transactions that mostly succeed.

use nearcopy_core::{Commit, Repository, Result, TransactionOptions, Write};

use crate::executor::{below, one_in, pick};
use crate::master::Server;
use crate::scenario::Feature;
use crate::schema::{Fields, KINDS, Kind, Place, body_text};

#[derive(Debug)]
pub(crate) struct Plan {
    /// A table to empty first.
    truncate: Option<Kind>,
    writes: Vec<Write>,
}

impl Plan {
    pub(crate) fn random(server: &mut Server) -> Self {
        let mut planner = Planner { rows: (*server.rows).clone(), server, writes: Vec::new() };
        let mut truncate = None;
        match below(20) {
            0 if planner.server.scenario().has(Feature::Truncates) => {
                let kind = pick(&[Kind::Doc, Kind::Note, Kind::Item]);
                truncate = Some(kind);
                planner.rows.retain(|place, _| place.kind != kind);
                planner.change(kind);
            }
            // Large enough to spool.
            1 | 2 => (0..8).for_each(|_| planner.change(Kind::Item)),
            3..10 => planner.change(pick(&KINDS)),
            _ => (0..2 + below(2)).for_each(|_| planner.change(pick(&KINDS))),
        }
        Self { truncate, writes: planner.writes }
    }

    /// Changes one small column of the first item that there is.
    pub(crate) fn touch_hot_row(server: &mut Server) -> Self {
        let hot = Kind::Item.places().find(|place| server.rows.contains_key(place));
        let touch = |place: Place| Write::update("item", place.key()).any_version();
        let writes = hot.map(|place| touch(place).set("mark", server.new_mark()));
        Self { truncate: None, writes: Vec::from_iter(writes) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.truncate.is_none() && self.writes.is_empty()
    }

    pub(crate) async fn run(&self, repository: &dyn Repository) -> Result<Commit> {
        let Some(kind) = self.truncate else {
            return repository.write_all(&self.writes).await.map(|(_, commit)| commit);
        };
        let transaction = repository.begin(TransactionOptions::default()).await?;
        transaction.truncate(kind.name()).await?;
        transaction.run_all(&self.writes).await.map(|(_, commit)| commit)
    }
}

struct Planner<'a> {
    server: &'a mut Server,
    /// The rows as the writes so far should leave them, cascades aside.
    rows: std::collections::BTreeMap<Place, Fields>,
    writes: Vec<Write>,
}

impl Planner<'_> {
    fn change(&mut self, kind: Kind) {
        let place = pick(&Vec::from_iter(kind.places()));
        let write = match self.rows.get(&place).copied() {
            None => self.insert(place),
            Some(old) => match below(10) {
                0 | 1 => self.delete(place),
                2 | 3 if self.server.scenario().has(Feature::KeyChanges) => self.rekey(place, old),
                _ => Some(self.update(place, old)),
            },
        };
        self.writes.extend(write);
    }

    /// A row that one of `kind` can refer to.
    fn parent_for(&self, kind: Kind) -> Option<i64> {
        let parents = kind.parent().unwrap_or(Kind::Folder).places();
        let present = Vec::from_iter(parents.filter(|place| self.rows.contains_key(place)));
        (!present.is_empty()).then(|| pick(&present).slot)
    }

    fn is_possible(&self, place: Place) -> bool {
        let has_parent = |slot| self.rows.contains_key(&Place { kind: Kind::Doc, slot });
        !self.rows.contains_key(&place) && place.parent().is_none_or(has_parent)
    }

    fn insert(&mut self, place: Place) -> Option<Write> {
        if !self.is_possible(place) {
            return None;
        }
        let parent = place.parent().or_else(|| self.parent_for(place.kind))?;
        let mark = self.server.new_mark();
        let fields = Fields { id: place.id(), parent: Some(parent), mark, version: 1, body: mark };
        self.rows.insert(place, fields);

        let insert = Write::insert(place.kind.name()).set("id", place.id()).set("parent", parent);
        Some(insert.set("mark", mark).set("body", body_text(mark)))
    }

    fn delete(&mut self, place: Place) -> Option<Write> {
        self.rows.remove(&place);
        Some(Write::delete(place.kind.name(), place.key()))
    }

    fn rekey(&mut self, place: Place, old: Fields) -> Option<Write> {
        let free = Vec::from_iter(place.kind.places().filter(|place| self.is_possible(*place)));
        let target = (!free.is_empty()).then(|| pick(&free))?;
        self.rows.remove(&place);
        self.rows.insert(target, Fields { version: old.version + 1, ..old });

        let mut update = Write::update(place.kind.name(), place.key()).any_version();
        if let Some(parent) = target.parent() {
            update = update.set("parent", parent);
        }
        Some(update.set("id", target.id()).set("mark", self.server.new_mark()))
    }

    fn update(&mut self, place: Place, old: Fields) -> Write {
        let mark = self.server.new_mark();
        self.rows.insert(place, Fields { version: old.version + 1, ..old });

        // Now and then it conflicts, which has the row repaired.
        let version = old.version - i64::from(one_in(10));
        let update =
            Write::update(place.kind.name(), place.key()).set("mark", mark).set("version", version);
        match (below(4), self.parent_for(place.kind)) {
            (0, _) => update.set("body", body_text(mark)),
            (1, Some(parent)) if place.kind != Kind::Note => update.set("parent", parent),
            _ => update,
        }
    }
}
