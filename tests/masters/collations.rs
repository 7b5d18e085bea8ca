use nearcopy::*;

use crate::harness::{Kind, Master, Stack};

on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]: text_is_found_exactly_where_the_master_finds_it);

const WORDS: [&str; 22] = [
    "Kim",
    "kim",
    "KIM ",
    "k\u{ed}m",
    "K\u{cd}M",
    "stra\u{df}e",
    "strasse",
    "strase",
    "\u{e5}",
    "a",
    "\u{e4}",
    "\u{c6}",
    "ae",
    "\u{f8}",
    "o",
    "\u{fc}",
    "y",
    "u",
    "\u{d0}",
    "d",
    "",
    " ",
];

async fn text_is_found_exactly_where_the_master_finds_it(kind: Kind) {
    let master =
        Master::new(kind, if kind.is_postgres() { "CREATE EXTENSION citext;" } else { "" });
    let own: &[&str] = match kind {
        Kind::MariaDb => &["varchar(9) COLLATE utf8mb4_unicode_520_nopad_ci"],
        Kind::MySql57 => &["varchar(9) COLLATE utf8mb4_unicode_520_ci"],
        Kind::MySql84 => &[
            "varchar(9) COLLATE utf8mb4_0900_ai_ci",
            "varchar(9) COLLATE utf8mb4_0900_as_ci",
            "varchar(9) COLLATE utf8mb4_0900_as_cs",
            "varchar(9) COLLATE utf8mb4_0900_bin",
        ],
        _ => &[],
    };
    let of_family: &[&str] = master.pick(
        &["text", "text COLLATE NOCASE", "text COLLATE RTRIM"],
        &["text", "citext", "char(9)"],
        &[
            "varchar(9) COLLATE utf8mb4_general_ci",
            "varchar(9) COLLATE utf8mb4_unicode_ci",
            "varchar(9) COLLATE utf8mb4_bin",
            "varchar(9) COLLATE latin1_swedish_ci",
            "varchar(9) COLLATE latin1_general_cs",
        ],
    );
    let types = [of_family, own].concat();
    for (n, ty) in types.iter().enumerate() {
        let rows = Vec::from_iter(
            WORDS.iter().enumerate().map(|(id, word)| format!("({id}, '{word}', '{word}')")),
        )
        .join(", ");
        master.sql(&format!("CREATE TABLE t{n} (id integer PRIMARY KEY, plain {ty}, listed {ty}); CREATE INDEX i{n} ON t{n} (listed); INSERT INTO t{n} VALUES {rows}"));
    }
    let stack = Stack::new(&master).await;
    for (n, ty) in types.iter().enumerate() {
        let expected = master.sql(&format!(
            "SELECT a.id, b.id FROM t{n} a JOIN t{n} b ON a.plain = b.plain ORDER BY 1, 2"
        ));
        for column in ["plain", "listed"] {
            let mut found = Vec::new();
            for (id, word) in WORDS.iter().enumerate() {
                let rows = Query::new(format!("t{n}"))
                    .and(Filter::column(column).eq(*word))
                    .all(&*stack)
                    .await
                    .unwrap();
                found.extend(rows.iter().map(|row| format!("{id}|{}", row.values()[0])));
            }
            assert_eq!(found.join("\n"), expected, "{ty}");
        }
    }
}
