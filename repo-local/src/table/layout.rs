//! The layouts that a table's rows were written in, and reading them as the current one.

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
    /// For each earlier layout, the origin of each current column.
    upgrades: Vec<Vec<Origin>>,
    width: usize,
}

impl Layouts {
    /// The layouts `all`, followed by that of `table` unless it is the last already.
    pub(crate) fn new(mut all: Vec<Layout>, table: &Table) -> Result<Self> {
        let same = |Layout(slots): &Layout| {
            slots
                .iter()
                .map(|slot| (slot.id, &slot.ty))
                .eq(table.columns.iter().map(|c| (c.id, &c.ty)))
        };
        if !all.last().is_some_and(same) {
            let slot = |c: &Column| Slot {
                id: c.id,
                name: c.name.clone(),
                ty: c.ty.clone(),
                default: c.default.clone(),
            };
            all.push(Layout(table.columns.iter().map(slot).collect()));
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
        let upgrade = |number| table.columns.iter().map(|column| origin(number, column)).collect();
        let upgrades = (0..all.len() - 1).map(upgrade).collect::<Result<_>>()?;
        Ok(Self { all, upgrades, width: table.columns.len() })
    }

    pub(crate) fn current(&self) -> u32 {
        self.upgrades.len() as u32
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
        let (number, mut values) = self.read(bytes)?;
        let Some(upgrade) = self.upgrades.get(number) else { return Some(values) };
        let mut take = |at: usize| std::mem::replace(&mut values[at], Value::Null);
        let value = |origin: &Origin| match origin {
            Origin::Same(at) => Some(take(*at)),
            Origin::Widened(at, ty) => ty.coerce(take(*at)).ok(),
            Origin::Added(default) => Some(default.clone()),
        };
        upgrade.iter().map(value).collect()
    }

    /// The values of a stored row as they were written.
    pub(crate) fn fields(&self, bytes: &[u8]) -> Option<Fields> {
        let (number, values) = self.read(bytes)?;
        Some(self.all[number].0.iter().map(|slot| slot.name.clone()).zip(values).collect())
    }
}
