//! The related rows that a read asks for.

use std::collections::BTreeMap;

use nearcopy_core::backend::Hop;
use nearcopy_core::{Catalog, Error, Result, Table};

use super::access::Rights;

const MAX_DEPTH: usize = 8;

/// The joins to embed, by name.
#[derive(Default)]
pub(super) struct Expansion(BTreeMap<String, Join>);

pub(super) struct Join {
    pub(super) hop: Hop,
    /// What to embed in the rows that it leads to.
    pub(super) below: Expansion,
}

impl Expansion {
    pub(super) fn new(
        paths: &[String],
        table: &Table,
        catalog: &Catalog,
        rights: &Rights,
    ) -> Result<Self> {
        let mut root = Self::default();
        for path in paths {
            let (mut level, mut table) = (&mut root, table.clone());
            for (depth, name) in path.split('.').enumerate() {
                if depth == MAX_DEPTH {
                    return Err(Error::invalid(format!(
                        "expand may go at most {MAX_DEPTH} joins deep"
                    )));
                }
                let hop = catalog.hop(&table, name)?;
                rights.check(&hop.target.name)?;
                table = hop.target.clone();
                let join = Join { hop, below: Self::default() };
                level = &mut level.0.entry(name.to_owned()).or_insert(join).below;
            }
        }
        Ok(root)
    }

    pub(super) fn joins(&self) -> impl Iterator<Item = (&String, &Join)> {
        self.0.iter()
    }

    pub(super) fn tables(&self) -> Vec<String> {
        self.0
            .values()
            .flat_map(|Join { hop, below }| {
                below.tables().into_iter().chain([hop.target.name.clone()])
            })
            .collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
