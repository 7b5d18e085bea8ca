//! The model's four tables, and the few keys that each has.
//!
//! ```text
//! folder <- doc <- note       both references cascade; a note's is part of its key
//! item                        stands alone, and takes the large transactions
//! ```

use std::fmt;

use nearcopy_core::backend::RowFilter;
use nearcopy_core::{Column, ForeignKey, Index, Key, Row, Table, Type, Value};

use crate::scenario::{Feature, Scenario};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Folder,
    Doc,
    Note,
    Item,
}

pub(crate) const KINDS: [Kind; 4] = [Kind::Folder, Kind::Doc, Kind::Note, Kind::Item];
const NOTES_PER_DOC: i64 = 2;

/// The positions of the columns, which all tables share.
pub(crate) const ID: usize = 0;
pub(crate) const PARENT: usize = 1;
pub(crate) const MARK: usize = 2;
pub(crate) const VERSION: usize = 3;
pub(crate) const BODY: usize = 4;
pub(crate) const TWICE: usize = 5;

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        ["folder", "doc", "note", "item"][self as usize]
    }

    pub(crate) fn named(name: &str) -> Self {
        KINDS.into_iter().find(|kind| kind.name() == name).unwrap()
    }

    pub(crate) fn parent(self) -> Option<Self> {
        match self {
            Self::Doc => Some(Self::Folder),
            Self::Note => Some(Self::Doc),
            Self::Folder | Self::Item => None,
        }
    }

    pub(crate) fn child(self) -> Option<Self> {
        KINDS.into_iter().find(|kind| kind.parent() == Some(self))
    }

    /// Every key that a row can have, in order.
    pub(crate) fn places(self) -> impl Iterator<Item = Place> {
        let slots = [4, 5, 5 * NOTES_PER_DOC, 8][self as usize];
        (0..slots).map(move |slot| Place { kind: self, slot })
    }
}

/// A table and a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) kind: Kind,
    pub(crate) slot: i64,
}

impl Place {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        KINDS.into_iter().flat_map(Kind::places)
    }

    pub(crate) fn of_key(kind: Kind, key: &Key) -> Self {
        let slot = key.iter().fold(0, |slot, part| slot * NOTES_PER_DOC + part.as_i64().unwrap());
        Self { kind, slot }
    }

    pub(crate) fn of_row(row: &Row) -> Self {
        Self::of_key(Kind::named(&row.table().name), &row.key())
    }

    pub(crate) fn id(self) -> i64 {
        if self.kind == Kind::Note { self.slot % NOTES_PER_DOC } else { self.slot }
    }

    /// The reference that is part of the key, if one is.
    pub(crate) fn parent(self) -> Option<i64> {
        (self.kind == Kind::Note).then_some(self.slot / NOTES_PER_DOC)
    }

    pub(crate) fn key(self) -> Key {
        self.parent().into_iter().chain([self.id()]).map(Value::from).collect()
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.kind.name(), self.key())
    }
}

/// A row's values, but for those that the master derives.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Fields {
    pub(crate) id: i64,
    pub(crate) parent: Option<i64>,
    /// No two writes set the same, so it tells which one a reader sees.
    pub(crate) mark: i64,
    pub(crate) version: i64,
    /// The large value is this number, padded.
    pub(crate) body: i64,
}

pub(crate) fn body_text(body: i64) -> String {
    format!("{body:040}")
}

impl Fields {
    pub(crate) const BLANK: Self = Self { id: 0, parent: None, mark: 0, version: 1, body: 0 };

    pub(crate) fn of_row(row: &Row) -> Self {
        Self::BLANK.with(row.values().iter().enumerate())
    }

    /// These fields, with some columns set.
    pub(crate) fn with<'a>(mut self, values: impl Iterator<Item = (usize, &'a Value)>) -> Self {
        for (position, value) in values {
            match (position, value) {
                (ID, _) => self.id = value.as_i64().unwrap(),
                (PARENT, _) => self.parent = value.as_i64(),
                (MARK, _) => self.mark = value.as_i64().unwrap_or(-1),
                (VERSION, _) => self.version = value.as_i64().unwrap_or(-1),
                (BODY, Value::Text(text)) => self.body = text.parse().unwrap(),
                (BODY, _) => self.body = -1,
                _ => {}
            }
        }
        self
    }

    pub(crate) fn place(self, kind: Kind) -> Place {
        let parent = self.parent.filter(|_| kind == Kind::Note).unwrap_or(0);
        Place { kind, slot: parent * NOTES_PER_DOC + self.id }
    }

    pub(crate) fn twice(self) -> i64 {
        self.mark * 2
    }

    pub(crate) fn to_row(self, table: &Table) -> Row {
        let mut values = vec![
            self.id.into(),
            self.parent.map_or(Value::Null, Value::from),
            self.mark.into(),
            self.version.into(),
            body_text(self.body).into(),
            self.twice().into(),
        ];
        values.resize(table.columns.len(), 7.into());
        Row::new(table.clone(), values).unwrap()
    }

    /// Whether a row of `kind` with these values belongs in the copy.
    pub(crate) fn is_copied(self, kind: Kind, scenario: &Scenario) -> bool {
        !is_filtered(kind, scenario) || self.parent != Some(0)
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { parent, mark, version, body, .. } = self;
        write!(f, "[in {parent:?} mark {mark} v{version} body {body}]")
    }
}

pub(crate) fn is_filtered(kind: Kind, scenario: &Scenario) -> bool {
    kind == Kind::Item && scenario.has(Feature::RowFilter)
}

pub(crate) fn has_unlogged_column(kind: Kind, scenario: &Scenario) -> bool {
    kind != Kind::Folder && scenario.has(Feature::GeneratedColumns)
}

/// What schema changes alter in a table.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Definition {
    /// The id of a last column that comes and goes, and holds its default.
    pub(crate) extra_column: Option<u32>,
    pub(crate) extra_index: bool,
    /// Counts the rewrites of the table.
    pub(crate) revision: u32,
}

pub(crate) fn table(kind: Kind, definition: Definition, scenario: &Scenario) -> Table {
    let mut twice = Column::new("twice", Type::Int);
    twice.generated = true;
    twice.unlogged = has_unlogged_column(kind, scenario);

    let builder = Table::builder(kind.name())
        .column(Column::new("id", Type::Int))
        .column(Column::new("parent", Type::Int).nullable())
        .column(Column::new("mark", Type::Int))
        .column(Column::new("version", Type::Int))
        .column(Column::new("body", Type::Text))
        .column(twice)
        .key(if kind == Kind::Note { vec!["parent", "id"] } else { vec!["id"] })
        .version("version");
    let mut schema = (*builder.build().unwrap()).clone();

    if let Some(parent) = kind.parent().filter(|_| scenario.has(Feature::Cascades)) {
        let mut reference = ForeignKey::new(parent.name(), vec![("parent".into(), "id".into())]);
        reference.acts_on_delete = true;
        reference.acts_on_update = scenario.has(Feature::KeyChanges);
        schema.foreign_keys.push(reference);
    }
    if is_filtered(kind, scenario) {
        schema.row_filter =
            Some(RowFilter { filter: "parent != ?".into(), params: vec!["0".into()] });
    }

    if let Some(id) = definition.extra_column {
        let mut extra = Column::new("extra", Type::Int);
        extra.id = id;
        schema.columns.push(extra);
    }
    schema.indexes.extend(definition.extra_index.then(|| Index::on(["mark"])));
    schema.revision = definition.revision.to_string();
    Table::new(schema).unwrap()
}
