//! Rows are found by a key of each type, however the value is spelt.

use super::pair::{Order, Pair};
use super::{connect, front_of};
use crate::harness::{Kind, Master, Message};

on_masters!([postgres, postgres18]: replies_equal_the_masters);

/// Types that compare with each other. Each of them gets the `stored` values that it can hold.
struct Family {
    types: &'static str,
    stored: &'static str,
    sought: &'static str,
}

const FAMILIES: [Family; 6] = [
    Family {
        types: "int2|int4|int8|numeric|float4|float8",
        stored: "0|1|100|-1|1.50|0.1|16777217|9007199254740993|NaN|-Infinity",
        sought: "0|-0.0|'-0'|1|1.0|'1.00'|1e2|100::int2|1.5|1.5::float8|0.1|'0.1'|0.1::float4|\
                 16777216|16777217|9007199254740992|9007199254740993|99999999999999999999|'NaN'",
    },
    Family {
        types: "text|varchar(4)|char(4)|bpchar",
        stored: "|a|a |A|b |é",
        sought: "''|' '|'a'|'a '|'a   '|'a     '|'b'|'b '::text|'b '::char(3)|'b '::varchar|'é'",
    },
    Family {
        types: "date|timestamp|timestamptz",
        stored: "2024-03-10|2024-03-10 00:00:00.5|infinity|0001-01-01 BC",
        sought: "'2024-03-10'|'2024-03-10'::date|'2024-03-10'::timestamp|'2024-03-10 00:00:00.50'|\
                 '2024-03-10 01:00+01'::timestamptz|'infinity'|'0001-01-01 BC'",
    },
    Family { types: "time", stored: "00:00|24:00|12:00:00.5", sought: "'24:00:00'|'12:00:00.500'" },
    Family { types: "boolean", stored: "t|f", sought: "true|'no'" },
    Family {
        types: "uuid|bytea",
        stored: "|\\x00|a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
        sought: "''|'\\x00'|'\\x0000'|'A0EEBC999C0B4EF8BB6D6BB9BD380A11'",
    },
];

impl Family {
    fn tables(&self) -> impl Iterator<Item = (String, &str)> {
        self.types.split('|').map(|ty| (format!("\"by {ty}\""), ty))
    }

    fn create(&self, master: &Master) {
        let mut wire = connect(master);
        for (table, ty) in self.tables() {
            wire.sql(&format!("CREATE TABLE {table} (k {ty} PRIMARY KEY)"));
            for value in self.stored.split('|') {
                wire.exchange(&[Message::query(&format!(
                    "INSERT INTO {table} VALUES ('{value}')"
                ))]);
            }
        }
    }

    fn statements(&self) -> Vec<String> {
        let mut statements = Vec::new();
        for (table, _) in self.tables() {
            for value in self.sought.split('|').chain(["NULL"]) {
                let conditions = ["k = ?", "k <> ?", "k IN (?, ?)", "k::text = ?", "k::text <> ?"];
                statements.extend(conditions.map(|condition| {
                    format!("SELECT k FROM {table} WHERE {}", condition.replace('?', value))
                }));
            }
            for (other, _) in self.tables() {
                statements.extend(["=", "<>"].map(|operator| {
                    format!("SELECT * FROM {table} a LEFT JOIN {other} b ON b.k {operator} a.k")
                }));
            }
        }
        statements
    }
}

async fn replies_equal_the_masters(kind: Kind) {
    let master = Master::new(kind, "");
    FAMILIES.iter().for_each(|family| family.create(&master));
    let front = front_of(&master, "\"by bytea\"");
    let mut pair = Pair::new(connect(&master), front.connect());

    let statements = Vec::from_iter(FAMILIES.iter().flat_map(Family::statements));
    for sql in &statements {
        pair.compare(sql, &[Message::query(sql)], Order::Any);
    }

    pair.finish();
    let (local, all) = (front.local_reads() as usize, statements.len());
    assert!(2 * local > all, "only {local} of {all} statements were answered locally");
}
