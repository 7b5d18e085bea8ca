//! Reading PostgreSQL's catalog.

use std::collections::BTreeMap;

use nearcopy_core::backend::{Discovered, Partition, Ranking};
use nearcopy_core::{Case, Collation, Column, ErrorKind, ForeignKey, Index, Order, Result, Type};
use serde::Deserialize;

use super::native::{PARTITIONED, public_name};
use crate::connection::Lease;

#[derive(Deserialize)]
struct Listed {
    schema: String,
    name: String,
    partitioned: bool,
    view: bool,
    usable: bool,
    hidden_rows: bool,
    updatable: bool,
    tree: Option<Vec<Relation>>,
    columns: Option<Vec<Attribute>>,
    indexes: Option<Vec<ListedIndex>>,
    references: Option<Vec<Reference>>,
}

/// A table, or one of its partitions.
#[derive(Deserialize)]
struct Relation {
    id: u32,
    file: u64,
    /// For a partition, the transaction that made it one.
    attached: Option<u32>,
    began_empty: bool,
    logged: bool,
    triggers: bool,
    full_identity: bool,
    identity: Option<Vec<String>>,
    /// The generated columns, on a server that allows none in a published replica identity.
    generated: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Attribute {
    number: u32,
    name: String,
    oid: u32,
    declared: String,
    cast: String,
    operators: Option<String>,
    modifier: i32,
    array: bool,
    kind: String,
    labels: Option<BTreeMap<String, String>>,
    /// The labels of an enum, in their order.
    order: Option<Vec<String>>,
    /// Changes with how its stored values print.
    printing: Option<String>,
    /// Whether its values print as the names that other objects have at the time.
    names_objects: bool,
    /// Changes with the expression of a virtual generated column.
    virtual_expression: Option<String>,
    nullable: bool,
    generated: bool,
    automatic: bool,
    readable: Option<bool>,
    loose_collation: Option<String>,
}

#[derive(Deserialize)]
struct ListedIndex {
    primary: bool,
    unique: bool,
    deferrable: bool,
    numbers: Vec<u32>,
    options: Vec<u32>,
}

#[derive(Deserialize)]
struct Reference {
    schema: String,
    name: String,
    pairs: Vec<(String, String)>,
    on_delete: bool,
    on_update: bool,
    sets_default: bool,
}

pub(super) async fn discover(lease: &mut Lease) -> Result<Vec<Discovered>> {
    let unreadable = |error| {
        ErrorKind::SchemaChanged.because(format!("the catalog changed while it was read: {error}"))
    };
    let listed = lease.query(include_str!("catalog.sql")).await?;
    listed
        .iter()
        .map(|cells| serde_json::from_str(&cells.text(0)).map(table).map_err(unreadable))
        .collect()
}

fn table(listed: Listed) -> Discovered {
    let mut found = Discovered::default();
    found.is_view = listed.view;
    let (schema, attributes, tree) =
        (&mut found.schema, listed.columns.unwrap_or_default(), listed.tree.unwrap_or_default());
    schema.name = public_name(&listed.schema, &listed.name);
    schema.origin = vec![listed.schema, listed.name];
    schema.origin.extend(listed.partitioned.then(|| PARTITIONED.to_owned()));
    schema.columns = attributes.iter().map(column).collect();
    schema.has_triggers = tree.iter().any(|relation| relation.triggers);
    // A row lock needs the right to update, and passes over the rows that a policy keeps from that.
    schema.cannot_lock = listed.hidden_rows || !listed.updatable;
    schema.revision = revision(&tree, &attributes, listed.hidden_rows);
    schema.partitions = tree.iter().filter_map(partition).collect();
    let unreadable = attributes.iter().filter(|a| !listed.usable || a.readable != Some(true));
    found.unreadable = unreadable.map(|attribute| attribute.name.clone()).collect();
    let position =
        |number: &u32| attributes.iter().position(|attribute| attribute.number == *number);
    let mut deferrable = Vec::new();
    for index in listed.indexes.into_iter().flatten() {
        let Some(positions) = index.numbers.iter().map(position).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let order = |(at, options): (&usize, &u32)| match options & 1 {
            0 => Order::ascending(&attributes[*at].name),
            _ => Order::descending(&attributes[*at].name),
        };
        let mut plain = Index::on(positions.iter().zip(&index.options).map(order));
        plain.unique = index.unique;
        deferrable.extend(
            index
                .deferrable
                .then(|| Vec::from_iter(plain.columns.iter().map(|part| part.column.clone()))),
        );
        if index.primary { schema.key = positions } else { schema.indexes.push(plain) }
    }
    for reference in listed.references.into_iter().flatten() {
        let mut key =
            ForeignKey::new(public_name(&reference.schema, &reference.name), reference.pairs);
        (key.acts_on_delete, key.acts_on_update) = (reference.on_delete, reference.on_update);
        key.sets_default = reference.sets_default;
        schema.foreign_keys.extend((!schema.foreign_keys.contains(&key)).then_some(key));
    }

    let key = found.key_names();
    let unfollowable = if deferrable.contains(&key) {
        Some("its key is deferrable, so the log may hold two rows under one key")
    } else if listed.hidden_rows {
        Some("row-level security hides rows from this role, and the log would not")
    } else {
        logging_obstacle(&tree, &attributes, &key)
    };
    found.schema.unfollowable = unfollowable.map(str::to_owned);
    found
}

/// A text that changes when the table's values may have, with no row logged.
fn revision(tree: &[Relation], attributes: &[Attribute], has_hidden_rows: bool) -> String {
    // A rewrite gives a table a new file.
    let files = Vec::from_iter(
        tree.iter().filter(|relation| relation.attached.is_none()).map(|relation| relation.file),
    );
    let mut revision = format!("{files:?} {has_hidden_rows}");
    for attribute in attributes {
        for basis in attribute.printing.iter().chain(&attribute.virtual_expression) {
            revision = format!("{revision} {basis}");
        }
    }
    revision
}

fn partition(relation: &Relation) -> Option<Partition> {
    let Relation { id, file, attached, began_empty, .. } = *relation;
    let joined = attached?;
    Some(Partition { id, revision: format!("{file} {joined}"), joined, began_empty })
}

/// Why the log cannot tell all that happens to a table with this key, if it cannot.
fn logging_obstacle(
    tree: &[Relation],
    attributes: &[Attribute],
    key: &[String],
) -> Option<&'static str> {
    let holds_key = |identity: &Vec<String>| key.iter().all(|name| identity.contains(name));
    let identifies = |relation: &Relation| {
        relation.full_identity || relation.identity.as_ref().is_some_and(holds_key)
    };
    let has_generated_identity = |relation: &Relation| {
        let is_in_identity = |name| relation.identity.iter().flatten().any(|part| part == name);
        relation
            .generated
            .iter()
            .flatten()
            .any(|name| relation.full_identity || is_in_identity(name))
    };

    if !tree.iter().all(|relation| relation.logged) {
        Some("it is unlogged; run ALTER TABLE ... SET LOGGED")
    } else if !tree.iter().all(identifies) {
        Some(
            "it has no replica identity that holds its key; run ALTER TABLE ... REPLICA IDENTITY FULL",
        )
    } else if attributes.iter().any(|a| a.generated && !a.automatic && key.contains(&a.name)) {
        Some("its key has a generated column, which is not logged")
    } else if tree.iter().any(has_generated_identity) {
        Some(
            "its replica identity has a generated column, so the master would refuse updates once it is published",
        )
    } else if attributes.iter().any(|attribute| attribute.names_objects) {
        Some("a column of a type such as regclass shows names, and renaming logs no row")
    } else {
        None
    }
}

fn ranking(attribute: &Attribute) -> Option<Ranking> {
    Some(match attribute.kind.as_str() {
        _ if attribute.array => return None,
        "enum" => Ranking::Labels(attribute.order.clone().unwrap_or_default().into()),
        "time" => Ranking::Time,
        "timetz" => Ranking::ZonedTime,
        "interval" => Ranking::Interval,
        "inet" | "cidr" => Ranking::Network,
        _ => return None,
    })
}

fn column(attribute: &Attribute) -> Column {
    let ty = match attribute.kind.as_str() {
        "bool" => Type::Bool,
        "int2" | "int4" | "int8" => Type::Int,
        "float4" => Type::Float32,
        "float8" => Type::Float64,
        "numeric" => Type::Decimal,
        "text" | "varchar" | "bpchar" | "name" | "citext" => Type::Text,
        "bytea" => Type::Bytes,
        "date" => Type::Date,
        "timestamp" => Type::Timestamp,
        "timestamptz" => Type::TimestampTz,
        "uuid" => Type::Uuid,
        "enum" => Type::Enum,
        "json" | "jsonb" => Type::Json,
        _ => Type::Other,
    };
    let mut column =
        Column::new(&attribute.name, if attribute.array { Type::Array(ty.into()) } else { ty });
    // Renaming an enum's label, or adding to a composite type, changes rows and logs none.
    let labels = attribute.labels.iter().flatten().flat_map(|(_, label)| label.bytes().chain([0]));
    let labels =
        labels.fold(0_u64, |hash, byte| hash.wrapping_mul(0x0100_0000_01B3) ^ u64::from(byte));
    column.native = format!("{} {labels:x} {}", attribute.oid, attribute.cast);
    column.native.extend(attribute.operators.iter().map(|schema| format!("\0{schema}")));
    column.declared.clone_from(&attribute.declared);
    (column.id, column.nullable) = (attribute.number, attribute.nullable);
    (column.generated, column.automatic) = (attribute.generated, attribute.automatic);
    column.unlogged = attribute.generated && !attribute.automatic;
    column.ranking = ranking(attribute);
    let element = column.ty.member(nearcopy_core::Members::Values);
    match (
        element.unwrap_or(&column.ty),
        attribute.kind.as_str(),
        u32::try_from(attribute.modifier),
    ) {
        (Type::Int, "int2", _) => column.range = Some((i16::MIN.into(), i16::MAX as u64)),
        (Type::Int, "int4", _) => column.range = Some((i32::MIN.into(), i32::MAX as u64)),
        (Type::Int, ..) => column.range = Some((i64::MIN, i64::MAX as u64)),
        (Type::Decimal, _, Ok(modifier @ 4..)) => {
            column.scale = Some((modifier - 4) & 0x7FF).filter(|scale| *scale <= 1000)
        }
        (Type::Timestamp | Type::TimestampTz, _, Ok(digits)) => column.scale = Some(digits),
        (_, "time" | "timetz", digits) => column.scale = Some(digits.unwrap_or(6)),
        (_, "interval", _) => column.scale = Some(6),
        _ if attribute.array => {}
        (Type::Text, "bpchar", _) => column.collation.ignore_trailing_spaces = true,
        (Type::Text, "citext", _) => column.collation.case = Case::Ignore,
        _ => {}
    }
    if let Some(definition) = attribute.loose_collation.as_ref().filter(|_| column.ty == Type::Text)
    {
        let has =
            |marks: [&str; 2]| marks.iter().any(|mark| definition.to_lowercase().contains(mark));
        let (primary, secondary) =
            (has(["ks-level1", "=primary"]), has(["ks-level2", "=secondary"]));
        let case = if (primary || secondary) && !has(["kc-true", "colcaselevel=yes"]) {
            Case::Ignore
        } else {
            Case::Sensitive
        };
        column.collation = Collation::new(case, primary, column.collation.ignore_trailing_spaces);
        column.differences.push(
            "of its nondeterministic collation, only the rules for case and accents are followed"
                .into(),
        );
    }
    column
}
