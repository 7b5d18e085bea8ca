//! What the master's foreign keys do when a row changes.

use std::collections::BTreeSet;

use nearcopy_core::{Catalog, ForeignKey, Row, Table, Written};

/// Whether `reference` changes the rows that refer to `old`, when that becomes `new`.
pub(crate) fn acts(reference: &ForeignKey, old: &Row, new: Option<&Row>) -> bool {
    let Some(new) = new else { return reference.acts_on_delete };
    let mut referred_to = reference.columns.iter().map(|(_, there)| there);
    reference.acts_on_update && referred_to.any(|column| differs(old, new, column))
}

/// Whether `written` may have changed rows other than its own.
pub(crate) fn cascades(catalog: &Catalog, written: &Written) -> bool {
    let Some(old) = &written.old else { return false };
    let new = written.new.as_ref();

    let loses_key = || new.is_none_or(|new| new.key() != old.key());
    let mut references = catalog.dependents(&old.table().name);
    (!old.table().hidden_dependents.is_empty() && loses_key())
        || references.any(|(_, reference)| acts(reference, old, new))
}

/// The cascade that a change to the copy may hide.
///
/// A row that now has another parent may be another row: a cascade deleted the first, with all
/// below it, and its key was used again.
pub(crate) fn possible_cascade(catalog: &Catalog, written: &Written) -> Option<Written> {
    if cascades(catalog, written) {
        return Some(written.clone());
    }

    let (old, new) = written.old.as_ref().zip(written.new.as_ref())?;
    let references = acting_references(catalog.get(&old.table().name)?);
    let mut referring = references.flat_map(|reference| &reference.columns).map(|(here, _)| here);
    if !referring.any(|column| differs(old, new, column)) {
        return None;
    }
    Some(Written::new(Some(old.clone()), None)).filter(|deletion| cascades(catalog, deletion))
}

/// The references by which a change elsewhere can change rows of `table`.
pub(crate) fn acting_references(table: &Table) -> impl Iterator<Item = &ForeignKey> {
    let acts = |reference: &&ForeignKey| reference.acts_on_delete || reference.acts_on_update;
    table.foreign_keys.iter().filter(acts)
}

/// The references by which a change elsewhere can give rows of `table` another key.
pub(crate) fn key_references(table: &Table) -> impl Iterator<Item = &ForeignKey> {
    let is_in_key = |column: &String| table.key_columns().any(|key| key.name == *column);
    table.foreign_keys.iter().filter(move |reference| {
        reference.acts_on_update && reference.columns.iter().any(|(here, _)| is_in_key(here))
    })
}

/// Whether `reference` can give rows of `table` a key, or a value that others refer to, which only
/// the master knows.
pub(crate) fn moves_rows_unseen(catalog: &Catalog, table: &Table, reference: &ForeignKey) -> bool {
    let is_identifying = |column: &String| {
        let mut referred_to = catalog.dependents(&table.name).flat_map(|(_, other)| &other.columns);
        table.key_columns().any(|key| key.name == *column)
            || referred_to.any(|(_, there)| there == column)
    };
    reference.sets_default && reference.columns.iter().any(|(here, _)| is_identifying(here))
}

/// Whether a cascade that reaches a row of `table` can go on to other rows, or to another key.
pub(crate) fn passes_cascades_on(catalog: &Catalog, table: &Table) -> bool {
    let has_dependents = || catalog.dependents(&table.name).next().is_some();
    key_references(table).next().is_some()
        || (acting_references(table).next().is_some() && has_dependents())
}

/// All tables that a write to one of `tables` can cascade to.
pub(crate) fn dependents(
    catalog: &Catalog,
    tables: impl IntoIterator<Item = impl Into<String>>,
) -> BTreeSet<String> {
    let mut unvisited: Vec<String> = tables.into_iter().map(Into::into).collect();
    let mut reached = BTreeSet::new();
    while let Some(table) = unvisited.pop() {
        let hidden = catalog.get(&table).into_iter().flat_map(|table| &table.hidden_dependents);
        let children = catalog.dependents(&table).map(|(child, _)| &child.name).chain(hidden);
        unvisited.extend(children.filter(|child| reached.insert((*child).clone())).cloned());
    }
    reached
}

/// All tables that `changes` can cascade to.
pub(crate) fn reached_by(catalog: &Catalog, changes: &[Written]) -> BTreeSet<String> {
    let parents = changes.iter().filter_map(|written| written.old.as_ref());
    dependents(catalog, BTreeSet::from_iter(parents.map(|row| &row.table().name)))
}

fn differs(old: &Row, new: &Row, column: &str) -> bool {
    old.get(column).ok() != new.get(column).ok()
}
