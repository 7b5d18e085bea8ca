//! The layouts that a table's rows were written in, and reading them as the current one.
//!
//! A column that an application's table drops becomes *dormant*: no query sees it, but its values
//! stay, since a program that was rolled back may be rolled forward again. A row that has such
//! values is written in the *wide* layout, which is the current one followed by the dormant columns.

use nearcopy_core::capability::Fields;
use nearcopy_core::{Column, Input, Result, Table, Type, Value};
use serde::{Deserialize, Serialize};

use crate::codec::row;

/// The columns of the rows that carry one layout number.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Layout(Vec<Slot>);

#[derive(Clone, Serialize, Deserialize)]
struct Slot {
    id: u32,
    name: String,
    ty: Type,
    /// The JSON text of the default when the layout was made.
    default: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_dormant: bool,
}

/// A column that the table has dropped, and whose values its rows keep.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dormant {
    /// Its value is null in a row that has none, even if it is not nullable.
    pub(crate) column: Column,
    /// Whether a conversion has given it values of another type than the column's.
    pub(crate) is_converted: bool,
}

/// Where an old layout has the value of a current column.
#[derive(Clone)]
enum Origin {
    Same(usize),
    Widened(usize, Type),
    Added(Value),
}

/// Every layout of a table. A layout's number is its place, and the last is current.
#[derive(Clone)]
pub(crate) struct Layouts {
    pub(crate) all: Vec<Layout>,
    /// If there are any, the last layout but one is the wide one.
    pub(crate) dormant: Vec<Dormant>,
    /// For each earlier layout, the origin of each current column, and then of each dormant one.
    upgrades: Vec<Vec<Origin>>,
    width: usize,
}

impl Layout {
    fn of(table: &Table, dormant: &[Dormant]) -> Self {
        let slot = |column: &Column, is_dormant| Slot {
            id: column.id,
            name: column.name.clone(),
            ty: column.ty.clone(),
            default: column.default.clone(),
            is_dormant,
        };
        let current = table.columns.iter().map(|column| slot(column, false));
        Self(current.chain(dormant.iter().map(|it| slot(&it.column, true))).collect())
    }

    fn identity(&self) -> Vec<(u32, &Type, bool)> {
        self.0.iter().map(|slot| (slot.id, &slot.ty, slot.is_dormant)).collect()
    }
}

impl Layouts {
    /// The layouts `all`, followed by those of `table` unless they are the last already.
    pub(crate) fn new(mut all: Vec<Layout>, table: &Table, dormant: Vec<Dormant>) -> Result<Self> {
        let wide = || table.columns.iter().chain(dormant.iter().map(|dormant| &dormant.column));
        let mut wanted = Vec::from_iter((!dormant.is_empty()).then(|| Layout::of(table, &dormant)));
        wanted.push(Layout::of(table, &[]));
        let last = &all[all.len().saturating_sub(wanted.len())..];
        if !last.iter().map(Layout::identity).eq(wanted.iter().map(Layout::identity)) {
            all.extend(wanted);
        }

        let origin = |number: usize, column: &Column| {
            let slots = &all[number].0;
            Ok(match slots.iter().position(|slot| slot.id == column.id) {
                Some(at) if slots[at].ty == column.ty => Origin::Same(at),
                Some(at) => Origin::Widened(at, column.ty.clone()),
                None => {
                    // The default that the column had when it was added: a row must not change later.
                    let first = all[number..]
                        .iter()
                        .flat_map(|later| &later.0)
                        .find(|slot| slot.id == column.id);
                    let default = first.and_then(|slot| slot.default.clone()).map(Input::Json);
                    Origin::Added(
                        default.map_or(Ok(Value::Null), |default| column.parse(&default))?,
                    )
                }
            })
        };
        let upgrade = |number| wide().map(|column| origin(number, column)).collect();
        let upgrades = (0..all.len() - 1).map(upgrade).collect::<Result<_>>()?;
        Ok(Self { all, dormant, upgrades, width: table.columns.len() })
    }

    pub(crate) fn current(&self) -> u32 {
        self.upgrades.len() as u32
    }

    /// Whether a row was written before the table got its current columns.
    pub(crate) fn is_outdated(&self, bytes: &[u8]) -> bool {
        let is_wide = |number: u32| self.all[number as usize].0.iter().any(|slot| slot.is_dormant);
        match row::number(bytes) {
            Some(number) if Some(number) == self.current().checked_sub(1) => !is_wide(number),
            number => number != Some(self.current()),
        }
    }

    /// A column id that no layout has used.
    pub(crate) fn unused_id(&self) -> u32 {
        self.all.iter().flat_map(|layout| &layout.0).map(|slot| slot.id + 1).max().unwrap_or(1)
    }

    fn read(&self, bytes: &[u8]) -> Option<(usize, Vec<Value>)> {
        let (number, values) = row::decode(bytes, self.width)?;
        (self.all.get(number as usize)?.0.len() == values.len())
            .then_some((number as usize, values))
    }

    /// The values of a stored row in the current layout.
    pub(crate) fn decode(&self, bytes: &[u8]) -> Option<Vec<Value>> {
        let (number, values) = self.read(bytes)?;
        match self.upgrades.get(number) {
            Some(origins) => upgrade(values, &origins[..self.width]),
            None => Some(values),
        }
    }

    /// What a stored row has for each dormant column. It is empty if the row never had them.
    pub(crate) fn dormant_values(&self, bytes: &[u8]) -> Option<Vec<Value>> {
        if self.dormant.is_empty() {
            return Some(Vec::new());
        }
        let (number, values) = self.read(bytes)?;
        match self.upgrades.get(number) {
            Some(origins) => upgrade(values, &origins[self.width..]),
            None => Some(Vec::new()),
        }
    }

    /// Appends a row, whose `dormant` values are as [`Layouts::dormant_values`] gives them.
    pub(crate) fn encode(&self, values: &[Value], dormant: &[Value], out: &mut Vec<u8>) {
        match dormant {
            [] => row::encode(self.current(), values, out),
            _ => row::encode(self.current() - 1, values.iter().chain(dormant), out),
        }
    }

    /// The values of a stored row as they were written.
    pub(crate) fn fields(&self, bytes: &[u8]) -> Option<Fields> {
        let (number, values) = self.read(bytes)?;
        Some(self.all[number].0.iter().map(|slot| slot.name.clone()).zip(values).collect())
    }
}

fn upgrade(mut values: Vec<Value>, origins: &[Origin]) -> Option<Vec<Value>> {
    let mut take = |at: usize| std::mem::replace(&mut values[at], Value::Null);
    let value = |origin: &Origin| match origin {
        Origin::Same(at) => Some(take(*at)),
        Origin::Widened(at, ty) => ty.coerce(take(*at)).ok(),
        Origin::Added(default) => Some(default.clone()),
    };
    origins.iter().map(value).collect()
}
