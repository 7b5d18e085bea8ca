//! Each type is copied exactly, by fill and by feed, and can be written back.

use nearcopy::capability::ResyncOptions;
use nearcopy::*;
use rand::prelude::*;

use crate::harness::{Kind, Master, Stack, eventually, seeded};

on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]: every_type_is_copied_exactly_and_written_back, random_values_come_back_unchanged);

on_masters!([postgres, postgres18]: pages_are_read_after_their_key_has_changed_its_type);

/// A column's type, a value for it in SQL, and that value in JSON.
type Case = (&'static str, &'static str, &'static str);

const POSTGRES_TYPES: &str =
    "CREATE TYPE mood AS ENUM ('sad', 'so so'); CREATE TYPE pair AS (n int, s text);
    CREATE DOMAIN money2 AS numeric(6, 2); CREATE DOMAIN price AS money2;";
const POSTGRES: &[Case] = &[
    ("timestamp", "'-infinity'", r#""-infinity""#),
    ("timestamp", "'2024-01-31 10:00:00.50'", r#""2024-01-31T10:00:00.5""#),
    ("timestamptz", "'2024-01-31 10:00+05:30'", r#""2024-01-31T04:30:00Z""#),
    ("timestamptz", "'0044-03-15 10:00Z BC'", r#""0044-03-15T10:00:00Z BC""#),
    ("timestamptz", "'infinity'", r#""infinity""#),
    ("timestamp", "'4714-11-24 BC'", r#""4714-11-24T00:00:00 BC""#),
    ("timestamp", "'0001-12-31 23:59:59.999999 BC'", r#""0001-12-31T23:59:59.999999 BC""#),
    ("timestamp", "'12000-02-29 01:02:03'", r#""12000-02-29T01:02:03""#),
    ("timestamptz", "'294276-12-31 23:59:59.999999Z'", r#""294276-12-31T23:59:59.999999Z""#),
    ("varchar(9)", "'NULL'", r#""NULL""#),
    ("date", "'0044-03-15 BC'", r#""0044-03-15 BC""#),
    ("date", "'12000-01-01'", r#""12000-01-01""#),
    ("numeric", "'NaN'", r#""NaN""#),
    (
        "numeric",
        "1e149 + 0.10",
        r#""100000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000.10""#,
    ),
    ("price", "4.5", r#""4.50""#),
    ("bigint", "-9223372036854775808", "-9223372036854775808"),
    ("smallint", "7", "7"),
    ("real", "0.1", "0.1"),
    ("float8", "0.1::float8 + 0.2::float8", "0.30000000000000004"),
    ("float8", "'-Infinity'", r#""-Infinity""#),
    ("boolean", "false", "false"),
    ("text", r#"E'a "b", (c) \\ \n'"#, r#""a \"b\", (c) \\ \n""#),
    ("text", "''", r#""""#),
    ("char(4)", "'ab'", r#""ab  ""#),
    ("\"char\"", "'x'", r#""x""#),
    ("bytea", r"'\x00ff5c'", r#""AP9c""#),
    ("uuid", "'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'", r#""a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11""#),
    ("json", r#"'{"b": 1.10,  "b": 1e400}'"#, r#"{"b": 1.10,  "b": 1e400}"#),
    ("jsonb", "'null'", r#"{"$json":null}"#),
    ("int[]", "'{{1,NULL},{3,4}}'", "[[1,null],[3,4]]"),
    ("int[]", "'[0:1]={1,2}'", r#""[0:1]={1,2}""#),
    ("text[]", r#"ARRAY['NULL', '', 'a,"b\', NULL]"#, r#"["NULL","","a,\"b\\",null]"#),
    ("jsonb[]", r#"ARRAY['[1]', 'null']::jsonb[]"#, r#"[[1],{"$json":null}]"#),
    ("bytea[]", r"ARRAY['\x01'::bytea]", r#"["AQ=="]"#),
    ("mood[]", "'{so so}'", r#"["so so"]"#),
    ("price[]", "'{}'", "[]"),
    ("mood", "'so so'", r#""so so""#),
    ("pair", "ROW(NULL, NULL)", r#""(,)""#),
    ("pair[]", "ARRAY[ROW(1, 'a b')::pair]", r#"["(1,\"a b\")"]"#),
    ("inet", "'127.0.0.1'", r#""127.0.0.1""#),
    ("interval", "'1 day 2 hours'", r#""1 day 02:00:00""#),
    ("timetz", "'10:00+02'", r#""10:00:00+02""#),
    ("int4range", "'[1,5]'", r#""[1,6)""#),
    ("tsvector", "'b a'", r#""'a' 'b'""#),
    ("bit(3)", "B'101'", r#""101""#),
    ("box[]", "ARRAY['(1,1),(0,0)'::box, '(2,2),(0,0)']", r#""{(1,1),(0,0);(2,2),(0,0)}""#),
    ("xml", "'<a/>'", r#""<a/>""#),
    ("money", "1.5", r#""$1.50""#),
];
const MYSQL_FAMILY: &[Case] = &[
    ("datetime", "'0000-00-00 00:00:00'", r#""0000-00-00T00:00:00""#),
    ("datetime(3)", "'2024-01-31 10:00:00.5'", r#""2024-01-31T10:00:00.5""#),
    ("timestamp(6) NULL", "'2024-01-31 10:00:00.000001'", r#""2024-01-31T10:00:00.000001Z""#),
    ("timestamp NULL", "'0000-00-00 00:00:00'", r#""0000-00-00T00:00:00Z""#),
    ("date", "'2020-00-00'", r#""2020-00-00""#),
    ("time(3)", "'-838:59:58.25'", r#""-838:59:58.250""#),
    ("year", "0", "0"),
    ("year", "2024", "2024"),
    ("int unsigned", "3230202323", "3230202323"),
    ("bigint unsigned", "18446744073709551615", "18446744073709551615"),
    ("mediumint", "-5", "-5"),
    ("mediumint unsigned", "16777215", "16777215"),
    ("tinyint(1)", "-2", "-2"),
    ("int(5) zerofill", "42", "42"),
    ("bit(16)", "0x0102", "258"),
    ("bit(64)", "0xFFFFFFFFFFFFFFFF", "18446744073709551615"),
    ("decimal(65, 30)", "-0.5", r#""-0.500000000000000000000000000000""#),
    ("decimal(20, 0)", "1000000000000000001", r#""1000000000000000001""#),
    ("float", "1.2345678", "1.2345678"),
    ("double", "0.1e0 + 0.2e0", "0.30000000000000004"),
    ("char(4)", "'ab  '", r#""ab""#),
    ("varchar(9) CHARSET latin1", "'\u{e9}\u{20ac}'", "\"\u{e9}\u{20ac}\""),
    ("varchar(9) CHARSET utf16", "'\u{1f600}'", "\"\u{1f600}\""),
    ("text", r"'a''\\\0'", r#""a'\\\u0000""#),
    ("binary(3)", "0x01", r#""AQAA""#),
    ("blob", "0x00FF", r#""AP8=""#),
    ("enum('a', 'b''c,d')", "'b''c,d'", r#""b'c,d""#),
    ("set('x', 'y', 'z')", "'z,x'", r#""x,z""#),
    ("point", "point(1, 2)", r#""AAAAAAEBAAAAAAAAAAAA8D8AAAAAAAAAQA==""#),
];
const MARIADB: &[Case] = &[
    ("json", r#"'{"a": 1.10}'"#, r#"{"a": 1.10}"#),
    ("uuid", "'123E4567-e89b-12d3-a456-426655440000'", r#""123e4567-e89b-12d3-a456-426655440000""#),
    ("inet6", "'::1'", r#""::1""#),
];
/// MySQL stores JSON parsed, and prints it in its own way.
const MYSQL: &[Case] = &[
    ("json", r#"'{"b":1.10,"a":[null,"\\u00e9"]}'"#, "{\"a\": [null, \"\u{e9}\"], \"b\": 1.1}"),
    ("json", "'null'", r#"{"$json":null}"#),
];
const SQLITE: &[Case] = &[
    ("timestamp", "1700000000", "1700000000"),
    ("timestamp", "'noon'", r#""noon""#),
    ("timestamp", "x'00ff'", r#"{"$bytes":"AP8="}"#),
    ("blob", "x''", r#""""#),
    ("blob", "'text'", r#"{"$text":"text"}"#),
    ("real", "2", "2.0"),
    ("real", "9e999", r#""Infinity""#),
    ("numeric(10, 2)", "'4.50'", "4.5"),
    ("integer", "-9223372036854775808", "-9223372036854775808"),
    ("text", "'a' || char(0) || 'b'", r#""a\u0000b""#),
    ("text", "'007'", r#""007""#),
    ("", "'1'", r#""1""#),
    ("", "1.0", "1.0"),
];

async fn every_type_is_copied_exactly_and_written_back(kind: Kind) {
    let master = Master::new(kind, if kind.is_postgres() { POSTGRES_TYPES } else { "" });
    let cases = match kind {
        Kind::Sqlite => SQLITE.to_vec(),
        Kind::Postgres | Kind::Postgres18 => POSTGRES.to_vec(),
        Kind::MariaDb => [MYSQL_FAMILY, MARIADB].concat(),
        Kind::MySql57 | Kind::MySql84 => [MYSQL_FAMILY, MYSQL].concat(),
    };
    let insert = |id| {
        cases
            .iter()
            .enumerate()
            .map(|(n, (_, value, _))| {
                format!("INSERT INTO t{n} VALUES ({id}, {value}), (-{id}, NULL);")
            })
            .collect::<String>()
    };
    master.sql(
        &cases
            .iter()
            .enumerate()
            .map(|(n, (ty, ..))| format!("CREATE TABLE t{n} (id integer PRIMARY KEY, v {ty});"))
            .collect::<String>(),
    );
    master.sql(&insert(1));
    let stack = Stack::following(&master).await;
    master.sql(&insert(2));
    if kind == Kind::Sqlite {
        stack.repairs().await;
    }
    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let source = sql.require::<dyn backend::SourceCapability>().unwrap();
    for (n, (ty, _, json)) in cases.iter().enumerate() {
        let table = format!("t{n}");
        let read =
            async |id: i32| stack.get(&table, &id.into()).await.unwrap().map(|row| row.to_json());
        eventually(ty, async || read(2).await.is_some() && read(-2).await.is_some()).await;
        stack
            .write(&Write::insert(&table).set("id", 3).set("v", Input::Json((*json).into())))
            .await
            .unwrap_or_else(|error| panic!("{ty}: {error}"));
        for id in 1..=3 {
            assert_eq!(read(id).await, Some(format!(r#"{{"id":{id},"v":{json}}}"#)), "{ty}");
        }
        assert_eq!(
            stack.table_status(&table).followed,
            kind != Kind::Sqlite,
            "{ty}: {:?}",
            stack.table_status(&table)
        );
        for repository in [&sql, &*stack] as [&dyn Repository; 2] {
            assert_eq!(
                repository
                    .count(&Query::new(&table).and(Filter::column("v").eq(Value::Null)))
                    .await
                    .unwrap(),
                2,
                "{ty}"
            );
        }
        // A list of inserts that fails as a whole is sent again row by row, which would hide a fault.
        let insert = |(id, json): (i32, &str)| {
            Write::insert(&table).set("id", id).set("v", Input::Json(json.into()))
        };
        let transaction = sql.begin(TransactionOptions::default()).await.unwrap();
        let written = transaction.write_together(&[(4, *json), (5, "null")].map(insert)).await;
        let written = written.unwrap().unwrap_or_else(|| panic!("{ty} was refused in a list"));
        assert_eq!(
            Vec::from_iter(written.iter().flat_map(|written| &written.new).map(Row::to_json)),
            [format!(r#"{{"id":4,"v":{json}}}"#), r#"{"id":5,"v":null}"#.into()],
        );
        drop(transaction);

        // A page that starts after a key is prepared, and so comes in another form than the first.
        let schema = sql.table(&table).unwrap();
        let limit = backend::PageLimit { rows: 10, bytes: usize::MAX };
        let page =
            source.scan(&schema, &backend::Expr::Const(true), Some(&(-9).into()), limit).await;
        assert_eq!(page.unwrap().rows, Query::new(&table).all(&*stack).await.unwrap(), "{ty}");

        // Otherwise a resync by digests would read every row of such a table.
        if let Some(digests) = source.digests(&sql.table(&table).unwrap()).await.unwrap() {
            let rows = Query::new(&table).all(&*stack).await.unwrap();
            let sums = digests.sums(None, None).await.unwrap();
            assert!(
                rows.iter().all(|row| sums.contains(&(
                    digests.group(&row.key()),
                    1,
                    digests.hash(row)
                ))),
                "the digest of {ty} differs"
            );
        }
    }
    assert_eq!(stack.resync(ResyncOptions::default().full().dry_run()).await.drift(), 0);
}

async fn pages_are_read_after_their_key_has_changed_its_type(kind: Kind) {
    let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, n integer)");
    master.generate("t", "i, i", 10);
    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let source = sql.require::<dyn backend::SourceCapability>().unwrap();
    let table = sql.table("t").unwrap();

    // These pages are read in one transaction, where the driver would not prepare one again.
    for ty in ["bigint", "smallint"] {
        let adds_up = source.pages_add_up(&table, &backend::Expr::Const(true), &[3]).await;
        assert_eq!(adds_up.unwrap(), Some(true));
        master.sql(&format!("ALTER TABLE t ALTER id TYPE {ty}"));
    }
}

async fn random_values_come_back_unchanged(kind: Kind) {
    let (mut random, master) = (seeded(), Master::new(kind, ""));
    let (bytes, decimal, time) = master.pick(
        ("blob", "text", "text"),
        ("bytea", "numeric(40, 10)", "timestamp"),
        ("blob", "decimal(40, 10)", "datetime(6)"),
    );
    master.sql(&format!("CREATE TABLE t (id bigint PRIMARY KEY, f double precision, s text, b {bytes}, d {decimal}, ts {time})"));
    let stack = Stack::following(&master).await;
    let row = |_| {
        let float = std::iter::repeat_with(|| f64::from_bits(random.random()))
            .find(|float| float.is_finite())
            .unwrap();
        let letter = |_| {
            if random.random() {
                *b"\"'\\,(){} \n%_?$".choose(&mut random).unwrap() as char
            } else {
                random.random::<char>().max('\u{1}')
            }
        };
        let text: String = (0..12).map(letter).collect();
        let decimal = format!("{}.{:010}", random.random::<i64>(), random.random::<u32>());
        let time = Value::Timestamp(
            DateTime::from_unix_micros(random.random_range(-1 << 54..1 << 57)).unwrap(),
        )
        .to_string();
        [
            random.random::<i64>().into(),
            float.into(),
            text.into(),
            random.random::<[u8; 5]>().to_vec().into(),
            decimal.into(),
            Value::from(time),
        ]
    };
    let rows: Vec<[Value; 6]> = (0..300).map(row).collect();
    let insert = |row: &[Value; 6]| {
        ["id", "f", "s", "b", "d", "ts"]
            .iter()
            .zip(row)
            .fold(Write::insert("t"), |write, (name, value)| write.set(*name, value.clone()))
    };
    stack.write_all(&Vec::from_iter(rows.iter().map(insert))).await.unwrap();
    for row in rows {
        let stored = stack.get("t", &row[0].clone().into()).await.unwrap().unwrap();
        assert_eq!(
            Vec::from_iter(stored.values().iter().map(Value::to_string)),
            row.map(|value| value.to_string())
        );
    }
    assert_eq!(stack.repairs().await, [0; 3]);
}
