//! What the generator knows of the tables. All of it is read from the master.

use crate::harness::{Message, Wire};

/// Types whose values compare with each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    Bool,
    Integer,
    Float,
    Numeric,
    Text,
    Bytes,
    Date,
    Time,
    Timestamp,
    Uuid,
    Enum,
    /// What the front returns, but does not compare.
    Other,
}

pub(super) struct Column {
    pub(super) name: String,
    /// The name of its type in `pg_type`. For a domain, that of the base type.
    pub(super) ty: String,
    pub(super) family: Family,
    pub(super) is_key: bool,
    /// Whether the front can order it.
    pub(super) is_ordered: bool,
    /// Whether equal values look the same, so that it does not matter which of them a group shows.
    pub(super) is_canonical: bool,
    /// Its text in each of the table's sampled rows.
    pub(super) values: Vec<Option<String>>,
}

pub(super) struct Table {
    pub(super) name: String,
    pub(super) rows: usize,
    pub(super) columns: Vec<Column>,
}

/// A foreign key of one column.
pub(super) struct Link {
    pub(super) child: String,
    pub(super) child_column: String,
    pub(super) parent: String,
    pub(super) parent_column: String,
    pub(super) is_indexed: bool,
}

pub(super) struct Schema {
    pub(super) tables: Vec<Table>,
    pub(super) links: Vec<Link>,
}

/// The values of a DataRow.
pub(super) fn cells(row: &Message) -> Vec<Option<Vec<u8>>> {
    let mut rest = &row.body[2..];
    let mut cells = Vec::new();
    while let Some((length, after)) = rest.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        cells.push(length.map(|length| after[..length].to_vec()));
        rest = &after[length.unwrap_or(0)..];
    }
    cells
}

impl Schema {
    pub(super) fn read(wire: &mut Wire, tables: &[&str]) -> Self {
        wire.sql("SET TimeZone = UTC");
        let links = wire.sql(
            "SELECT conrelid::regclass, c.attname, confrelid::regclass, p.attname,
                EXISTS (SELECT FROM pg_index WHERE indrelid = conrelid AND indkey[0] = conkey[1])
            FROM pg_constraint
            JOIN pg_attribute c ON (c.attrelid, c.attnum) = (conrelid, conkey[1])
            JOIN pg_attribute p ON (p.attrelid, p.attnum) = (confrelid, confkey[1])
            WHERE contype = 'f' ORDER BY conname",
        );
        let links = links.lines().map(fields::<5>).filter(|[child, ..]| tables.contains(&&**child));
        let link = |[child, child_column, parent, parent_column, indexed]: [String; 5]| Link {
            child,
            child_column,
            parent,
            parent_column,
            is_indexed: indexed == "t",
        };
        Self {
            links: links.map(link).collect(),
            tables: tables.iter().map(|name| Table::read(wire, name)).collect(),
        }
    }

    pub(super) fn table(&self, name: &str) -> &Table {
        self.tables.iter().find(|table| table.name == name).unwrap()
    }
}

impl Table {
    fn read(wire: &mut Wire, name: &str) -> Self {
        let described = wire.sql(&format!(
            "SELECT attname, base.typname, base.typtype, attnum = ANY (indkey),
                attcollation IN (SELECT oid FROM pg_collation WHERE collname = 'C')
            FROM pg_attribute
            JOIN pg_type own ON own.oid = atttypid
            JOIN pg_type base ON base.oid = coalesce(nullif(own.typbasetype, 0), own.oid)
            JOIN pg_index ON indrelid = attrelid AND indisprimary
            WHERE attrelid = '{name}'::regclass AND attnum > 0 ORDER BY attnum"
        ));
        let columns = described.lines().map(|line| Column::read(wire, name, fields(line)));
        let mut columns = Vec::from_iter(columns);

        let sample = format!("SELECT * FROM {name} t ORDER BY md5(t::text) LIMIT 400");
        for row in wire.exchange(&[Message::query(&sample)]).iter().filter(|row| row.tag == b'D') {
            for (column, cell) in columns.iter_mut().zip(cells(row)) {
                column.values.push(cell.map(|bytes| String::from_utf8(bytes).unwrap()));
            }
        }

        let rows = wire.sql(&format!("SELECT count(*) FROM {name}")).parse().unwrap();
        Self { name: name.into(), rows, columns }
    }
}

impl Column {
    fn read(wire: &mut Wire, table: &str, [name, ty, sort, key, by_bytes]: [String; 5]) -> Self {
        let family = match &*ty {
            "bool" => Family::Bool,
            "int2" | "int4" | "int8" => Family::Integer,
            "float4" | "float8" => Family::Float,
            "numeric" => Family::Numeric,
            "text" | "varchar" | "bpchar" => Family::Text,
            "bytea" => Family::Bytes,
            "date" => Family::Date,
            "time" => Family::Time,
            "timestamp" | "timestamptz" => Family::Timestamp,
            "uuid" => Family::Uuid,
            _ if sort == "e" => Family::Enum,
            _ => Family::Other,
        };
        let is_compared = family != Family::Other;
        let spellings = format!(
            r#"SELECT count(DISTINCT "{name}") = count(DISTINCT "{name}"::text) FROM {table}"#
        );
        Self {
            is_key: key == "t",
            is_ordered: is_compared && (family != Family::Text || by_bytes == "t"),
            is_canonical: is_compared && wire.sql(&spellings) == "t",
            values: Vec::new(),
            name,
            ty,
            family,
        }
    }

    pub(super) fn is_compared(&self) -> bool {
        self.family != Family::Other
    }

    pub(super) fn is_number(&self) -> bool {
        matches!(self.family, Family::Integer | Family::Float | Family::Numeric)
    }
}

fn fields<const N: usize>(line: &str) -> [String; N] {
    Vec::from_iter(line.split('|').map(String::from)).try_into().unwrap()
}
