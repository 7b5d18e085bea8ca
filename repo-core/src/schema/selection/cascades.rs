//! Finding the copied tables that a write can cascade to by way of rows that are not copied.

use std::collections::{BTreeMap, BTreeSet};

use super::Discovered;
use crate::schema::RowFilter;
use crate::{Column, ForeignKey, Table};

fn acts(key: &ForeignKey) -> bool {
    key.acts_on_delete || key.acts_on_update
}

/// Whether a row of `child` that is not copied may pass its filter once `key` has cleared its reference.
fn can_enter_filter(child: &Table, key: &ForeignKey) -> bool {
    let is_cleared = |column: &&Column| {
        (column.nullable || key.sets_default)
            && key.columns.iter().any(|(here, _)| *here == column.name)
    };
    let Some(RowFilter { filter, .. }) = &child.row_filter else { return false };
    child.columns.iter().filter(is_cleared).any(|column| filter.contains(&column.name))
}

/// For each table, the children that its writes cascade to, and by which key.
pub(super) struct Cascades<'a>(BTreeMap<&'a str, Vec<(&'a str, &'a ForeignKey)>>);

impl<'a> Cascades<'a> {
    pub(super) fn new(discovered: &'a [Discovered]) -> Self {
        let mut children: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for Discovered { schema, .. } in discovered {
            for key in schema.foreign_keys.iter().filter(|key| acts(key)) {
                children.entry(key.table.as_str()).or_default().push((schema.name.as_str(), key));
            }
        }
        Self(children)
    }

    fn children(&self, table: &str) -> impl Iterator<Item = (&'a str, &'a ForeignKey)> + '_ {
        self.0.get(table).into_iter().flatten().copied()
    }

    pub(super) fn hidden_dependents(
        &self,
        parent: &Table,
        chosen: &BTreeMap<&str, Table>,
    ) -> Vec<String> {
        let mut pending = Vec::new();
        for (name, key) in self.children(&parent.name) {
            let traceable = |child: &&Table| {
                let has = |table: &Table, name| table.columns.iter().any(|c| c.name == name);
                key.columns
                    .iter()
                    .all(|(here, there)| has(child, here.as_str()) && has(parent, there))
            };
            match chosen.get(name).filter(traceable) {
                None => pending.push(name),
                Some(child) if can_enter_filter(child, key) => pending.push(name),
                Some(child) if child.row_filter.is_some() => {
                    pending.extend(self.children(name).map(|(grandchild, _)| grandchild));
                }
                Some(_) => {}
            }
        }
        let mut reached = BTreeSet::new();
        while let Some(name) = pending.pop() {
            if reached.insert(name) {
                pending.extend(self.children(name).map(|(child, _)| child));
            }
        }
        reached.into_iter().filter(|name| chosen.contains_key(name)).map(str::to_owned).collect()
    }
}
