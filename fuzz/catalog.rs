//! One table, with a column of each kind and a join to itself.

use std::sync::LazyLock;

use nearcopy_core::Type::*;
use nearcopy_core::{Catalog, Column, Join, Table};

pub static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let types = [
        Int,
        Text,
        Decimal,
        Float32,
        Bool,
        Bytes,
        Date,
        TimestampTz,
        Uuid,
        Json,
        Array(Int.into()),
    ];
    let table = Table::builder("t").key(["a"]).join(Join::new("up", "t").on("a", "a"));
    let table =
        ('a'..).zip(types).fold(table, |table, (name, ty)| table.column(Column::new(name, ty)));
    Catalog::new([table.build().unwrap()], Default::default())
});
