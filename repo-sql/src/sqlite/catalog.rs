//! Reading SQLite's schema.

use nearcopy_core::backend::Discovered;
use nearcopy_core::{
    Affinity, Case, Collation, Column, ErrorKind, ForeignKey, Index, Order, Result, Selection,
    TableSchema, Type,
};

use super::dialect::SqliteDialect;
use crate::connection::{Cells, Lease, Statement};
use crate::dialect::Dialect;

const TABLES: &str = "
    SELECT s.name, instr(upper(s.sql), 'COLLATE') OR l.type = 'view', l.strict, l.wr, (SELECT encoding FROM pragma_encoding),
           EXISTS (SELECT 1 FROM sqlite_schema t WHERE t.type = 'trigger' AND t.tbl_name = s.name COLLATE NOCASE),
           l.type = 'view'
    FROM pragma_table_list l JOIN sqlite_schema s ON s.name = l.name AND s.type = l.type
    WHERE l.schema = 'main' AND l.type IN ('table', 'view') AND s.name NOT LIKE 'sqlite\\_%' ESCAPE '\\'
    ORDER BY s.name";
const VIRTUAL_TABLES: &str =
    "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'virtual'";
const COLUMNS: &str = "SELECT cid, name, type, `notnull`, pk, hidden, dflt_value IS NOT NULL FROM pragma_table_xinfo(?1)";
const INDEXES: &str = "
    SELECT l.name, l.`unique`, i.name, i.`desc` FROM pragma_index_list(?1) l, pragma_index_xinfo(l.name) i
    WHERE NOT l.partial AND l.origin != 'pk' AND i.key ORDER BY l.name, i.seqno";
const EXPRESSION_KEYS: &str = "
    SELECT DISTINCT l.name FROM pragma_index_list(?1) l, pragma_index_xinfo(l.name) i
    WHERE l.`unique` AND i.key AND i.name IS NULL ORDER BY l.name";
/// The columns of each index that can be a key, with their collations. The primary key's are last.
const UNIQUE_PARTS: &str = "
    SELECT l.name, i.name, upper(i.coll) FROM pragma_index_list(?1) l, pragma_index_xinfo(l.name) i
    WHERE l.`unique` AND NOT l.partial AND i.key ORDER BY l.origin = 'pk', l.name, i.seqno";
const REFERENCES: &str = "
    SELECT f.id, s.name, f.`from`, f.on_delete, f.on_update, (
        SELECT c.name FROM pragma_table_xinfo(s.name) c
        WHERE c.name = f.`to` COLLATE NOCASE OR (f.`to` IS NULL AND c.pk = f.seq + 1))
    FROM pragma_foreign_key_list(?1) f JOIN sqlite_schema s ON s.name = f.`table` COLLATE NOCASE AND s.type = 'table'
    ORDER BY f.id, f.seq";

pub(super) async fn discover(lease: &mut Lease, selection: &Selection) -> Result<Vec<Discovered>> {
    let mut found = Vec::new();
    for listed in lease.query(TABLES).await? {
        let is_view = listed.flag(6);
        if is_view && !selection.mentions(&listed.text(0)) {
            continue;
        }
        let mut table = match describe(lease, &listed).await {
            // A view outlives the tables that it reads.
            Err(error)
                if is_view
                    && matches!(error.kind(), ErrorKind::SchemaChanged | ErrorKind::Invalid) =>
            {
                unusable(&listed, error.message())
            }
            described => described?,
        };
        table.is_view = is_view;
        found.push(table);
    }

    for listed in lease.query(VIRTUAL_TABLES).await? {
        found.push(unusable(&listed, "it is a virtual table, whose rows are its module's"));
    }
    Ok(found)
}

fn unusable(listed: &Cells, reason: &str) -> Discovered {
    let mut table = Discovered::default();
    table.schema.name = listed.text(0);
    table.unusable = Some(reason.into());
    table
}

/// The table or view that is `listed` by [`TABLES`].
async fn describe(lease: &mut Lease, listed: &Cells) -> Result<Discovered> {
    let mut table = Discovered::default();
    let (schema, name) = (&mut table.schema, listed.text(0));
    (schema.name, schema.origin, schema.has_triggers) =
        (name.clone(), vec![name.clone()], listed.flag(5));
    let mut key = Vec::new();
    for cells in lease.query(Statement::with(COLUMNS, [name.as_str()])).await? {
        let declared = cells.text(2);
        let mut column =
            Column::new(cells.text(1), Type::Dynamic(affinity(&declared, listed.flag(2))));
        let place: usize = cells.number(4).unwrap_or(0);
        column.id = cells.number(0).unwrap_or(0) + 1;
        column.nullable = !cells.flag(3) && place == 0;
        column.generated = matches!(cells.number(5), Some(2 | 3));
        column.automatic = cells.flag(6)
            || (place == 1 && declared.eq_ignore_ascii_case("integer") && !listed.flag(3));
        (column.declared, column.native) = (declared, listed.text(4));
        if listed.number(1) != Some(0) {
            match collation(lease, &name, &column.name).await {
                Ok(collation) => column.collation = collation,
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    column.differences.push(error.message().to_owned())
                }
                Err(error) => return Err(error),
            }
        }
        key.extend((place > 0).then_some((place, schema.columns.len())));
        schema.columns.push(column);
    }
    key.sort_unstable();
    schema.key = key.into_iter().map(|(_, position)| position).collect();
    indexes_and_references(lease, schema).await?;
    note_key_collations(lease, &mut table).await?;
    Ok(table)
}

/// A key is unique by the collations of its index, which need not be those of its columns.
async fn note_key_collations(lease: &mut Lease, table: &mut Discovered) -> Result<()> {
    let key = table.key_names();
    let parts = lease.query(Statement::with(UNIQUE_PARTS, [table.schema.name.as_str()])).await?;
    let is_key = |parts: &&[Cells]| parts.iter().map(|part| part.text(1)).eq(key.iter().cloned());

    for part in parts.chunk_by(|a, b| a.0[0] == b.0[0]).rfind(is_key).unwrap_or_default() {
        let collation = match part.text(2).as_str() {
            "BINARY" => Collation::default(),
            "NOCASE" => Collation::new(Case::IgnoreAscii, false, false),
            "RTRIM" => Collation::new(Case::Sensitive, false, true),
            _ => continue,
        };
        let at = table.schema.position(&part.text(1))?;
        let column = &mut table.schema.columns[at];
        if column.collation != collation {
            column.native += &format!(" {}", part.text(2));
        }
    }
    Ok(())
}

async fn indexes_and_references(lease: &mut Lease, schema: &mut TableSchema) -> Result<()> {
    let parts = lease.query(Statement::with(INDEXES, [schema.name.as_str()])).await?;
    for parts in parts
        .chunk_by(|a, b| a.0[0] == b.0[0])
        .filter(|parts| parts.iter().all(|part| !part.0[2].is_null()))
    {
        let mut index = Index::on(parts.iter().map(|part| match part.flag(3) {
            true => Order::descending(part.text(2)),
            false => Order::ascending(part.text(2)),
        }));
        index.unique = parts[0].flag(1);
        schema.indexes.push(index);
    }
    let keys = lease.query(Statement::with(EXPRESSION_KEYS, [schema.name.as_str()])).await?;
    schema.expression_keys = keys.iter().map(|key| key.text(0)).collect();

    let pairs = lease.query(Statement::with(REFERENCES, [schema.name.as_str()])).await?;
    for pairs in pairs.chunk_by(|a, b| a.0[0] == b.0[0]) {
        let mut key = ForeignKey::new(
            pairs[0].text(1),
            pairs.iter().map(|pair| (pair.text(2), pair.text(5))).collect(),
        );
        let acts = |at| !matches!(pairs[0].text(at).as_str(), "NO ACTION" | "RESTRICT");
        (key.acts_on_delete, key.acts_on_update) = (acts(3), acts(4));
        key.sets_default = [3, 4].iter().any(|at| pairs[0].text(*at) == "SET DEFAULT");
        schema.foreign_keys.push(key);
    }
    Ok(())
}

/// No pragma tells a column's collation, but a union takes that of its first column.
async fn collation(lease: &mut Lease, table: &str, column: &str) -> Result<Collation> {
    let (table, column) = (SqliteDialect.quote(table), SqliteDialect.quote(column));
    let samples = "UNION SELECT 'a' UNION SELECT 'A' UNION SELECT 'a ' UNION SELECT 'a  '";
    Ok(
        match lease
            .one(format!("SELECT count(*) FROM (SELECT {column} FROM {table} WHERE 0 {samples})"))
            .await?
            .number(0)
        {
            Some(3) => Collation::new(Case::IgnoreAscii, false, false),
            Some(2) => Collation::new(Case::Sensitive, false, true),
            _ => Collation::default(),
        },
    )
}

/// SQLite's rules, in its order.
fn affinity(declared: &str, strict: bool) -> Affinity {
    let declared = declared.to_ascii_uppercase();
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    match declared.as_str() {
        "" => Affinity::None,
        "ANY" if strict => Affinity::None,
        _ if has(&["INT"]) => Affinity::Numeric,
        _ if has(&["CHAR", "CLOB", "TEXT"]) => Affinity::Text,
        _ if has(&["BLOB"]) => Affinity::Blob,
        _ if has(&["REAL", "FLOA", "DOUB"]) => Affinity::Real,
        _ => Affinity::Numeric,
    }
}
