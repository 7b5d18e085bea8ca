//! What drivers and ORMs ask while they set themselves up, and for how long the reply holds.

use crate::sql::Outline;

/// What a reply depends on, beside the session's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Server,
    Types,
    /// Any definition in the database.
    Schema,
}

/// That of a catalog which only a migration changes.
pub(super) fn of_catalog(name: &str) -> Option<Subject> {
    match name {
        "pg_database" => Some(Subject::Server),
        "pg_enum" | "pg_range" | "pg_type" => Some(Subject::Types),
        "pg_attrdef" | "pg_attribute" | "pg_class" | "pg_collation" | "pg_constraint"
        | "pg_description" | "pg_extension" | "pg_index" | "pg_inherits" | "pg_namespace"
        | "pg_proc" => Some(Subject::Schema),
        _ => None,
    }
}

/// That of a stable function which gives the same until the next migration.
pub(super) fn of_function(name: &str) -> Option<Subject> {
    match name {
        "array_to_string" | "concat" | "current_database" | "current_schema"
        | "current_schemas" | "current_setting" | "version" => Some(Subject::Server),
        "format_type" | "pg_type_is_visible" | "regtype" | "to_regtype" => Some(Subject::Types),
        "col_description"
        | "obj_description"
        | "pg_get_constraintdef"
        | "pg_get_expr"
        | "pg_get_indexdef"
        | "pg_get_serial_sequence"
        | "pg_table_is_visible"
        | "regclass"
        | "to_regclass" => Some(Subject::Schema),
        _ => None,
    }
}

pub(super) fn of_statement(outline: &Outline) -> Subject {
    let names = || outline.mentions.iter().map(|mention| mention.name.as_str());
    // A query for types joins these only for the names of their schemas and functions.
    let reads_types = names().any(|name| name == "pg_type");
    let counts = |name: &&str| !(reads_types && matches!(*name, "pg_namespace" | "pg_proc"));

    let subjects = names().filter(counts).filter_map(|name| of_catalog(name).or(of_function(name)));
    subjects.max().unwrap_or(Subject::Server)
}
