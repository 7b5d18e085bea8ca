//! `like` and `ilike` against the master's own, and the indexes that serve them.

use nearcopy::*;

use crate::harness::{Kind, Master, Stack};

on_masters!([sqlite, postgres, mariadb, mysql57, mysql84]: patterns_match_as_on_the_master);
on_masters!([mariadb, mysql57, mysql84]: emoji_match_as_in_their_collation);

async fn patterns_match_as_on_the_master(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, word WORDS, tag CI, code char(4), ratio real);
         CREATE INDEX by_word ON t (word); CREATE INDEX by_tag ON t (tag);
         INSERT INTO t (id, word, tag, code) VALUES (1, 'Kit', 'Kit', 'ab'), (2, 'kite ', 'kite ', 'abcd'),
             (3, 'KÉ_%', 'ké_%', 'a'), (4, 'ok', 'Straße', NULL), (5, NULL, NULL, ''), (6, '', '', 'AB')",
    );
    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let stack = Stack::new(&master).await;
    let query =
        |filter: &str, pattern: &str| Query::parse("t", filter).unwrap().bind([pattern]).unwrap();
    let ids = async |query: &Query, reader: &dyn Repository| {
        let rows = query.all(reader).await.unwrap();
        Vec::from_iter(rows.iter().map(|row| row.values()[0].to_string())).join("\n")
    };

    // SQLite's own LIKE takes every column for NOCASE.
    for column in master.pick(&["tag"][..], &["word", "tag", "code"], &["word", "tag", "code"]) {
        for pattern in
            ["k%", "K_T", "kite", "kite ", "%e%", "ke%", "%ss%", "stra_e", "", "%", "ab", "ab__"]
        {
            let expected = master
                .sql(&format!("SELECT id FROM t WHERE {column} LIKE '{pattern}' ORDER BY id"));
            let query = query(&format!("{column} like ?"), pattern);
            assert_eq!(ids(&query, &*stack).await, expected, "{column} like {pattern}");
            assert_eq!(ids(&query, &sql).await, expected, "{column} like {pattern}");
        }
    }

    for (filter, pattern, expected, is_indexed) in [
        ("word like ?", "Ki%", "1", true),
        ("word ilike ?", "ki%", "1\n2", true),
        ("word ilike ?", r"ké\_\%", "3", true),
        ("tag like ?", "KIT%", "1\n2", true),
        ("tag ilike ?", "KITE %", "2", true),
        ("word like ?", "%k", "4", false),
    ] {
        let query = query(filter, pattern);
        assert_eq!(ids(&query, &*stack).await, expected, "{filter} {pattern}");
        assert_eq!(ids(&query, &sql).await, expected, "{filter} {pattern}");
        let plan = stack.explain(&query).await.unwrap().plan;
        assert_eq!(plan.contains("in a range"), is_indexed, "{plan}");
    }

    for (filter, pattern, cause) in
        [("ratio like ?", "1%", "column ratio"), ("word like ?", r"a\", "ends in")]
    {
        let refusal = query(filter, pattern).all(&*stack).await.unwrap_err();
        assert!(refusal.message().contains(cause), "{refusal}");
    }
}

async fn emoji_match_as_in_their_collation(kind: Kind) {
    let master = Master::new(kind, "SET NAMES utf8mb4; CREATE TABLE t (id integer PRIMARY KEY,
            a varchar(9) COLLATE utf8mb4_general_ci, b varchar(9) COLLATE utf8mb4_unicode_ci, KEY (a), KEY (b));
        INSERT INTO t VALUES (1, 'x😀', 'x😀'), (2, 'x😁', 'x😁'), (3, 'xy', 'xy')");
    let stack = Stack::new(&master).await;
    for (column, pattern) in [("a", "x😀%"), ("a", "%😀"), ("b", "x😀%"), ("b", "%😀")] {
        let query =
            Query::parse("t", &format!("{column} like ?")).unwrap().bind([pattern]).unwrap();
        let expected = master.sql(&format!("SET NAMES utf8mb4; SELECT count(*) FROM t IGNORE INDEX (a, b) WHERE {column} LIKE '{pattern}'"));
        assert_eq!(
            stack.count(&query).await.unwrap().to_string(),
            expected,
            "{column} like {pattern}"
        );
    }
}
