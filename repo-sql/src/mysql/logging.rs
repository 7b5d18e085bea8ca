//! The tables and columns of which the binlog cannot tell all, as far as the catalog shows.

use nearcopy_core::Column;

use super::native::native;

/// The engines whose rows change only by statements on this server, and outlast a restart.
const LOGGED_ENGINES: [&str; 6] = ["InnoDB", "MyISAM", "Aria", "RocksDB", "TokuDB", "ARCHIVE"];
pub(super) const MERGE_ENGINE: &str = "MRG_MyISAM";
/// The obstacle that a table is, by its type and engine.
pub(super) fn table_obstacle(
    table_type: &str,
    engine: &str,
    any_merge_table: bool,
) -> Option<String> {
    if table_type != "BASE TABLE" {
        Some("its log holds rows of its history too".to_owned())
    } else if !LOGGED_ENGINES.iter().any(|logged| logged.eq_ignore_ascii_case(engine)) {
        Some(format!("the rows of its engine, {engine}, can change with nothing logged"))
    } else if engine == "MyISAM" && any_merge_table {
        Some("it may be part of a MERGE table, whose writes are logged under that name".to_owned())
    } else {
        None
    }
}

/// The obstacle that a column's type is, whether it is copied or not.
pub(super) fn column_obstacle(column: &Column) -> Option<String> {
    let name = &column.name;
    let is_time = native(column).0 == "time";
    let has_old_format = column.declared.contains("/* mariadb-5.3 */")
        || column.declared.contains("/* 5.5 binary format */");

    if has_old_format && (is_time || column.scale > Some(0)) {
        Some(format!(
            "column {name} has an old format, which the log does not describe; run ALTER TABLE ... FORCE"
        ))
    } else if column.declared.contains("COMPRESSED")
        || (is_time && matches!(column.scale, Some(1 | 2)))
    {
        // The binlog crate misreads these, and with them the rest of the row.
        Some(unreadable(column))
    } else {
        None
    }
}

pub(super) fn unreadable(column: &Column) -> String {
    format!("column {} is logged in a form that cannot be read", column.name)
}
