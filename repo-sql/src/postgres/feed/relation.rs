//! A table as the log describes it, and the changes that its rows there stand for.

use nearcopy_core::backend::FeedEvent;
use nearcopy_core::{Column, Key, Table, Value};
use pg_walstream::{ColumnInfo, TupleData};

use crate::postgres::native::Native;
use crate::postgres::text;

const FULL_IDENTITY: u8 = b'f';

pub(super) struct Relation {
    identity: u8,
    columns: Vec<ColumnInfo>,
    /// The copied table that it is, if it is one.
    target: Option<Target>,
}

struct Target {
    table: Table,
    /// Where the log has each of its columns, unless it has other ones.
    places: Option<Vec<Option<usize>>>,
}

/// What the log says of one value.
enum Cell {
    Known(Value),
    /// It is unchanged, or generated.
    LeftOut,
}

impl Cell {
    fn value(self) -> Option<Value> {
        if let Self::Known(value) = self { Some(value) } else { None }
    }
}

impl Relation {
    pub(super) fn new(identity: u8, columns: Vec<ColumnInfo>) -> Self {
        Self { identity, columns, target: None }
    }

    pub(super) fn table(&self) -> Option<&Table> {
        self.target.as_ref().map(|target| &target.table)
    }

    /// Whether an update or delete comes with the key that the row had in `table`.
    pub(super) fn logs_key_of(&self, table: &Table) -> bool {
        let is_logged = |column: &Column| {
            self.columns.iter().any(|sent| sent.is_key() && *sent.name == column.name)
        };
        self.identity == FULL_IDENTITY || table.key_columns().all(is_logged)
    }

    pub(super) fn bind(&mut self, table: Option<&Table>) {
        self.target =
            table.map(|table| Target { table: table.clone(), places: self.places(table) });
    }

    fn places(&self, table: &Table) -> Option<Vec<Option<usize>>> {
        let place = |column: &Column| match self
            .columns
            .iter()
            .position(|sent| *sent.name == column.name)
        {
            Some(at) if self.columns[at].type_id == Native::of(column).oid => Some(Some(at)),
            None if column.unlogged => Some(None),
            _ => None,
        };
        let places: Vec<_> = table.columns.iter().map(place).collect::<Option<_>>()?;

        // Columns keep their order, so any that are out of it have had each other's names.
        places.iter().flatten().is_sorted().then_some(places)
    }

    /// Adds the events for a row that was `old` and is `new`.
    pub(super) fn row(
        &self,
        old: Option<&TupleData>,
        new: Option<&TupleData>,
        out: &mut Vec<FeedEvent>,
    ) {
        let Some(Target { table, places }) = &self.target else { return };
        let reason = match places {
            None => "the log has other columns for it",
            Some(places) if decode(table, places, old, new, out).is_none() => {
                "the log has a row of it that cannot be read"
            }
            Some(_) => return,
        };
        out.push(FeedEvent::Reshaped { table: table.name.clone(), reason });
    }
}

fn decode(
    table: &Table,
    places: &[Option<usize>],
    old: Option<&TupleData>,
    new: Option<&TupleData>,
    out: &mut Vec<FeedEvent>,
) -> Option<()> {
    let cell = |tuple: &TupleData, at: usize| {
        let Some(place) = places[at] else { return Some(Cell::LeftOut) };
        match tuple.get_column(place)? {
            sent if sent.is_null() => Some(Cell::Known(Value::Null)),
            sent if sent.is_unchanged() => Some(Cell::LeftOut),
            sent if sent.is_text() => {
                text::parse(sent.as_str()?, &table.columns[at].ty).map(Cell::Known)
            }
            _ => None,
        }
    };
    let key_part = |old, at: &usize| cell(old, *at)?.value().filter(|value| !value.is_null());

    let from = match old {
        Some(old) => Some(table.key.iter().map(|at| key_part(old, at)).collect::<Option<Key>>()?),
        None => None,
    };
    let values = match new {
        Some(new) => Some(
            (0..places.len()).map(|at| cell(new, at).map(Cell::value)).collect::<Option<_>>()?,
        ),
        None => None,
    };
    crate::log::row_change(table, from, values, places.contains(&None), out)
}
