//! Reading `information_schema`.

use std::collections::{BTreeMap, HashMap};

use nearcopy_core::backend::Discovered;
use nearcopy_core::{Column, ErrorKind, ForeignKey, Index, Order, Result, Selection, Type};

use super::collation::{self, Collations};
use super::databases::Databases;
use super::dialect::quote;
use super::expression::is_steady;
use super::logging::{MERGE_ENGINE, column_obstacle, table_obstacle, unreadable};
use super::native::{is_opaque, ranking, width};
use crate::connection::{Cells, Lease};

type Found = BTreeMap<(String, String), Discovered>;

fn table_of<'a>(found: &'a mut Found, cells: &Cells) -> Option<&'a mut Discovered> {
    found.get_mut(&(cells.text(0), cells.text(1)))
}

fn same_group(a: &Cells, b: &Cells) -> bool {
    a.0[..3] == b.0[..3]
}

/// Rows whose first three cells are equal end up together, in the order of the fourth.
async fn grouped(lease: &mut Lease, query: String) -> Result<Vec<Cells>> {
    let mut rows = lease.query(query).await?;
    rows.sort_by_cached_key(|cells| {
        (cells.text(0), cells.text(1), cells.text(2), cells.number::<u32>(3))
    });
    Ok(rows)
}

pub(super) async fn discover(
    lease: &mut Lease,
    selection: &Selection,
    databases: &Databases,
    collations: &Collations,
    is_mariadb: bool,
) -> Result<Vec<Discovered>> {
    let scope = databases.scope("table_schema");
    let mut found = tables(lease, selection, databases).await?;

    let columns = format!(
        "SELECT table_schema, table_name, '', ordinal_position, column_name, data_type, column_type, is_nullable, extra, \
                character_set_name, collation_name, coalesce(numeric_scale, datetime_precision), privileges, \
                coalesce(column_default, 'NULL') <> 'NULL', generation_expression \
         FROM information_schema.columns WHERE {scope}"
    );
    let columns = grouped(lease, columns).await?;
    for cells in &columns {
        let Some(table) = table_of(&mut found, cells) else { continue };
        let mut column = column(cells);
        if matches!(column.ty, Type::Text | Type::Enum) {
            column.collation = collations.get(lease, &cells.text(9), &cells.text(10)).await?;
            column.differences.extend(
                column.collation.exceptions.is_some().then(|| collation::DIFFERENCES.to_owned()),
            );
        }
        if table.is_view && cells.text(9) == "utf8mb4" {
            column.native += &format!(" {}", cells.text(10));
        }
        table.unreadable.extend((!cells.text(12).contains("select")).then(|| column.name.clone()));
        table.schema.unfollowable = table.schema.unfollowable.take().or(column_obstacle(&column));
        table.schema.columns.push(column);
    }
    if is_mariadb {
        check_virtual_columns(&columns, &mut found);
        mark_json_columns(lease, databases, &mut found).await?;
    }
    let triggers = format!(
        "SELECT event_object_schema, event_object_table FROM information_schema.triggers WHERE {}",
        databases.scope("event_object_schema")
    );
    for cells in lease.query(triggers).await? {
        table_of(&mut found, &cells).into_iter().for_each(|table| table.schema.has_triggers = true);
    }
    indexes(lease, &scope, &mut found).await?;
    references(databases, lease, &mut found).await?;
    check_column_grants(lease, &mut found).await?;
    found.values_mut().for_each(check_key);
    for view in found.values_mut().filter(|table| table.is_view && table.schema.columns.is_empty())
    {
        view.unusable = Some(
            "the view refers to a table or column that is gone, or that its definer may not read"
                .into(),
        );
    }
    Ok(found.into_values().collect())
}

/// The tables, and the views that `selection` mentions, as yet without columns.
async fn tables(lease: &mut Lease, selection: &Selection, databases: &Databases) -> Result<Found> {
    let mut found = Found::new();
    let tables = format!(
        "SELECT table_schema, table_name, table_type, engine, \
                engine IN (SELECT engine FROM information_schema.engines WHERE transactions = 'YES') \
         FROM information_schema.tables WHERE {}",
        databases.scope("table_schema")
    );
    let tables = lease.query(tables).await?;
    let any_merge_table =
        tables.iter().any(|cells| cells.text(3).eq_ignore_ascii_case(MERGE_ENGINE));
    for cells in &tables {
        let name = databases.public_name(&cells.text(0), &cells.text(1));
        let is_view = match &*cells.text(2) {
            "BASE TABLE" | "SYSTEM VERSIONED" => false,
            "VIEW" if selection.mentions(&name) => true,
            _ => continue,
        };
        let table = found.entry((cells.text(0), cells.text(1))).or_default();
        table.is_view = is_view;
        let schema = &mut table.schema;
        schema.name = name;
        schema.origin = vec![cells.text(0), cells.text(1)];
        schema.unwritable = (!cells.flag(4)).then(|| {
            format!(
                "its engine, {}, can neither lock a row nor roll back; use InnoDB",
                cells.text(3)
            )
        });
        schema.unfollowable = table_obstacle(&cells.text(2), &cells.text(3), any_merge_table);
    }
    Ok(found)
}

/// MariaDB's JSON is text with a check.
async fn mark_json_columns(
    lease: &mut Lease,
    databases: &Databases,
    found: &mut Found,
) -> Result<()> {
    let checks = format!(
        "SELECT constraint_schema, table_name, check_clause FROM information_schema.check_constraints WHERE {}",
        databases.scope("constraint_schema")
    );
    for cells in lease.query(checks).await? {
        let columns =
            table_of(found, &cells).into_iter().flat_map(|table| &mut table.schema.columns);
        for column in columns.filter(|column| {
            column.declared == "longtext"
                && cells.text(2) == format!("json_valid({})", quote(&column.name))
        }) {
            (column.ty, column.collation) = (Type::Json, Default::default());
        }
    }
    Ok(())
}

fn check_virtual_columns(columns: &[Cells], found: &mut Found) {
    for cells in columns.iter().filter(|cells| is_virtual(cells)) {
        let Some(Discovered { schema, .. }) = table_of(found, cells) else { continue };
        if !is_steady(&cells.text(14), &schema.columns) {
            let reason = format!("virtual column {} may change with nothing logged", cells.text(4));
            schema.unfollowable.get_or_insert(reason);
        }
    }
}

/// From a user whose rights are only on columns, the catalog hides a table's foreign keys.
async fn check_column_grants(lease: &mut Lease, found: &mut Found) -> Result<()> {
    let grants = lease.query("SHOW GRANTS").await?;
    if !grants.iter().any(|grant| grant.text(0).contains("SELECT (")) {
        return Ok(());
    }

    for ((database, name), table) in found.iter_mut().filter(|(_, table)| !table.is_view) {
        match lease.query(format!("SHOW CREATE TABLE {}.{}", quote(database), quote(name))).await {
            Err(error) if error.kind() == ErrorKind::Forbidden => {
                let reason = "rights on single columns do not show its foreign keys; grant one on the whole table, such as REFERENCES";
                table.schema.unfollowable.get_or_insert(reason.into());
            }
            shown => drop(shown?),
        }
    }
    Ok(())
}

/// A row that the log does not tell all of is read by its key, so the log must tell that.
fn check_key(table: &mut Discovered) {
    let key = table.key_names();
    let schema = &mut table.schema;
    let unlogged =
        schema.columns.iter().find(|column| column.unlogged && key.contains(&column.name));
    schema.unfollowable = schema.unfollowable.take().or(unlogged.map(unreadable));
}

fn is_virtual(cells: &Cells) -> bool {
    cells.text(8).to_uppercase().contains("VIRTUAL")
}

async fn indexes(lease: &mut Lease, scope: &str, found: &mut Found) -> Result<()> {
    let query = format!(
        "SELECT table_schema, table_name, index_name, seq_in_index, column_name, non_unique, collation \
         FROM information_schema.statistics WHERE {scope} AND index_type IN ('BTREE', 'HASH')"
    );
    for parts in grouped(lease, query).await?.chunk_by(same_group) {
        let Some(Discovered { schema, .. }) = table_of(found, &parts[0]) else { continue };
        // An index on an expression, or on a column that the role cannot see, is left out.
        let Ok(positions) = parts.iter().map(|part| schema.position(&part.text(4))).collect()
        else {
            continue;
        };
        let order = |part: &Cells| {
            if part.text(6) == "D" {
                Order::descending(part.text(4))
            } else {
                Order::ascending(part.text(4))
            }
        };
        let mut index = Index::on(parts.iter().map(order));
        index.unique = !parts[0].flag(5);
        if parts[0].text(2) == "PRIMARY" {
            schema.key = positions
        } else {
            schema.indexes.push(index)
        }
    }
    Ok(())
}

async fn references(databases: &Databases, lease: &mut Lease, found: &mut Found) -> Result<()> {
    let rules = format!(
        "SELECT constraint_schema, table_name, constraint_name, delete_rule, update_rule \
         FROM information_schema.referential_constraints WHERE {}",
        databases.scope("constraint_schema")
    );
    let rules = lease.query(rules).await?;
    let rules: HashMap<_, _> =
        rules.iter().map(|cells| ([0, 1, 2].map(|at| cells.text(at)), cells)).collect();
    let pairs = format!(
        "SELECT table_schema, table_name, constraint_name, ordinal_position, column_name, \
                referenced_table_schema, referenced_table_name, referenced_column_name \
         FROM information_schema.key_column_usage WHERE {} AND referenced_table_name IS NOT NULL",
        databases.scope("table_schema")
    );
    for pairs in grouped(lease, pairs).await?.chunk_by(same_group) {
        let parent = databases.public_name(&pairs[0].text(5), &pairs[0].text(6));
        let mut key = ForeignKey::new(
            parent,
            pairs.iter().map(|pair| (pair.text(4), pair.text(7))).collect(),
        );
        // MariaDB hides the rules from a role that can only read, and then they may be any.
        let rule = rules.get(&[0, 1, 2].map(|at| pairs[0].text(at)));
        let acts = |at| {
            rule.is_none_or(|rule| !matches!(rule.text(at).as_str(), "NO ACTION" | "RESTRICT"))
        };
        (key.acts_on_delete, key.acts_on_update) = (acts(3), acts(4));
        table_of(found, &pairs[0])
            .into_iter()
            .for_each(|table| table.schema.foreign_keys.push(key.clone()));
    }
    Ok(())
}

fn column(cells: &Cells) -> Column {
    let (data_type, extra) = (cells.text(5).to_lowercase(), cells.text(8).to_uppercase());
    let ty = match data_type.as_str() {
        name if width(name).is_some() => Type::Int,
        "bit" | "year" => Type::Int,
        "float" => Type::Float32,
        "double" => Type::Float64,
        "decimal" => Type::Decimal,
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => Type::Text,
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" | "vector" => {
            Type::Bytes
        }
        name if ["geom", "point", "linestring", "polygon"]
            .iter()
            .any(|shape| name.contains(shape)) =>
        {
            Type::Bytes
        }
        "date" => Type::Date,
        "datetime" => Type::Timestamp,
        "timestamp" => Type::TimestampTz,
        "uuid" => Type::Uuid,
        "enum" => Type::Enum,
        "json" => Type::Json,
        _ => Type::Other,
    };
    let mut column = Column::new(cells.text(4), ty);
    (column.id, column.declared, column.nullable) =
        (cells.number(3).unwrap_or(0), cells.text(6), cells.flag(7));
    column.generated = ["VIRTUAL", "STORED", "PERSISTENT"].iter().any(|kind| extra.contains(kind));
    column.automatic = extra.contains("AUTO_INCREMENT") || cells.flag(13);
    column.scale = cells.number(11).filter(|_| {
        matches!(column.ty, Type::Decimal | Type::Timestamp | Type::TimestampTz)
            || data_type == "time"
    });
    column.range = width(&data_type).map(|bits| match column.declared.contains("unsigned") {
        true => (0, u64::MAX >> (64 - bits)),
        false => (i64::MIN >> (64 - bits), u64::MAX >> (65 - bits)),
    });
    column.native = format!("{data_type} {}", cells.text(9));
    column.ranking = ranking(&column);
    // What is logged of a virtual column, if anything, is its value in the session that wrote.
    column.unlogged = is_opaque(&column) || is_virtual(cells);
    column
}
