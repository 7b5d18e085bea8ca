//! The status, and descriptions of tables.

use nearcopy_core::backend::Hop;
use nearcopy_core::capability::IndexInfo;
use nearcopy_core::{Column, Order, Table, Type};
use serde_json::{Value, json};

use crate::service::{Description, Report};

pub(crate) fn status(report: &Report) -> Value {
    let mut status = json!(report.status);
    status["ready"] = report.is_ready.into();
    status["cache"] = json!(report.cache);
    status["version"] = env!("CARGO_PKG_VERSION").into();
    status
}

pub(crate) fn table(Description { table, indexes, joins }: &Description) -> Value {
    json!({
        "name": table.name,
        "columns": table.columns.iter().map(column).collect::<Vec<_>>(),
        "key": table.key_columns().map(|column| &column.name).collect::<Vec<_>>(),
        "read_only": table.unwritable,
        "version_column": table.version.map(|(at, _)| &table.columns[at].name),
        "filter": table.row_filter.as_ref().map(|rows| &rows.filter),
        "indexes": indexes.iter().map(index).collect::<Vec<_>>(),
        "joins": joins.iter().map(|hop| join(table, hop)).collect::<Vec<_>>(),
    })
}

fn index(index: &IndexInfo) -> Value {
    let columns: Vec<_> = index.columns.iter().map(Order::to_string).collect();
    json!({
        "columns": columns,
        "unique": index.unique,
        "folded": index.folded,
        "carries_rows": index.carries_rows,
    })
}

fn join(table: &Table, hop: &Hop) -> Value {
    let pair = |(here, there): &(usize, usize)| {
        (table.columns[*here].name.clone(), json!(hop.target.columns[*there].name))
    };
    let on = Value::Object(hop.columns.iter().map(pair).collect());
    json!({ "name": hop.name, "table": hop.target.name, "many": hop.many, "on": on })
}

fn column(column: &Column) -> Value {
    let mut differences = column.differences.clone();
    if !column.has_order() {
        differences.push(
            if column.ty.has_equality() {
                "it cannot be ordered"
            } else if column.ty == Type::Json {
                "it can be compared only with null, or by a path into it"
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
