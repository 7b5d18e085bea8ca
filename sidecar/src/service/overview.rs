//! The status, and descriptions of tables.

use nearcopy_core::capability::{CacheStatsCapability, IndexInfoCapability};
use nearcopy_core::{Catalog, Column, Order, RepositoryExt, Result, Table};
use serde_json::{Value, json};

use super::{Rights, Service, to_json};

impl Service {
    pub(crate) fn status(&self, rights: &Rights) -> Result<String> {
        let mut status = self.health.status();
        status.tables.retain(|table| rights.covers(&table.name));
        let mut status = json!(status);
        status["ready"] = self.health.is_ready().into();
        status["cache"] = json!(
            self.repository.capability::<dyn CacheStatsCapability>().map(|cache| cache.stats())
        );
        status["version"] = env!("CARGO_PKG_VERSION").into();
        to_json(&status)
    }

    pub(crate) fn tables(&self, rights: &Rights) -> Result<String> {
        let catalog = self.repository.catalog();
        let tables = catalog.tables().into_iter().filter(|table| rights.covers(&table.name));
        to_json(
            &json!({ "tables": tables.map(|table| self.description(&table, &catalog, rights)).collect::<Vec<_>>() }),
        )
    }

    pub(crate) fn table(&self, rights: &Rights, name: &str) -> Result<String> {
        rights.check(name)?;
        to_json(&self.description(
            &self.repository.table(name)?,
            &self.repository.catalog(),
            rights,
        ))
    }

    fn description(&self, table: &Table, catalog: &Catalog, rights: &Rights) -> Value {
        let indexes = self
            .repository
            .capability::<dyn IndexInfoCapability>()
            .and_then(|info| info.indexes(&table.name).ok());
        let indexes = indexes.into_iter().flatten().map(|index| {
            json!({ "columns": index.columns.iter().map(Order::to_string).collect::<Vec<_>>(), "unique": index.unique, "folded": index.folded })
        });
        let hops = catalog
            .joins(&table.name)
            .iter()
            .filter_map(|join| catalog.hop(table, &join.name).ok());
        let joins = hops.filter(|hop| rights.covers(&hop.target.name)).map(|hop| {
            let pair = |(here, there): &(usize, usize)| (table.columns[*here].name.clone(), json!(hop.target.columns[*there].name));
            json!({ "name": hop.name, "table": hop.target.name, "many": hop.many, "on": Value::Object(hop.columns.iter().map(pair).collect()) })
        });
        json!({
            "name": table.name,
            "columns": table.columns.iter().map(column).collect::<Vec<_>>(),
            "key": table.key_columns().map(|column| &column.name).collect::<Vec<_>>(),
            "version_column": table.version.map(|(at, _)| &table.columns[at].name),
            "filter": table.row_filter.as_ref().map(|rows| &rows.filter),
            "indexes": indexes.collect::<Vec<_>>(),
            "joins": joins.collect::<Vec<_>>(),
        })
    }
}

fn column(column: &Column) -> Value {
    let mut differences = column.differences.clone();
    if !column.ty.has_order() {
        differences.push(
            if column.ty.has_equality() {
                "it cannot be ordered"
            } else {
                "it can be compared only with null"
            }
            .into(),
        );
    }
    let rules = &column.collation;
    let ignored = [
        (rules.case != Default::default(), "case"),
        (rules.ignore_accents, "accents"),
        (rules.ignore_trailing_spaces, "trailing spaces"),
    ];
    json!({
        "name": column.name,
        "type": column.declared,
        "nullable": column.nullable,
        "generated": column.generated,
        "equality_ignores": ignored.iter().filter(|(holds, _)| *holds).map(|(_, what)| what).collect::<Vec<_>>(),
        "differences": differences,
    })
}
