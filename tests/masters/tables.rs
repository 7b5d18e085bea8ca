use nearcopy::*;
use serde_json::json;

use crate::harness::{Kind, Master, Sidecar, Stack};

on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]: any_name_works_everywhere);
on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: any_type_can_be_a_key, other_schemas_and_partitions_are_copied);

async fn any_name_works_everywhere(kind: Kind) {
    let schema = r#"CREATE TABLE "order" ("ID" integer PRIMARY KEY); CREATE TABLE "a.b ""c""`;/" ("k ?" WORDS PRIMARY KEY, "x.y" integer, "$1'" integer)"#;
    let master = Master::new(kind, schema);
    let sidecar = Sidecar::ready(&master, "follow = true");
    sidecar.post("/v1/tables/order/rows", json!({ "ID": 1 })).expect(201);
    let table = "/v1/tables/a.b%20%22c%22%60%3B%2F";
    let created = sidecar.post(&format!("{table}/rows"), json!({ "k ?": "a/b%", "x.y": 1 }));
    sidecar.patch(created.header("location").unwrap(), json!({ "$1'": 2 })).expect(200);
    for staleness in ["1h", "0"] {
        let query = json!({ "filter": "\"x.y\" = ? & \"$1'\" > ?", "params": [1, 0], "order": ["-x.y"], "max_stale": staleness });
        assert_eq!(
            sidecar.post(&format!("{table}/query"), query).expect(200)["rows"],
            json!([{ "k ?": "a/b%", "x.y": 1, "$1'": 2 }])
        );
    }
    assert!(
        sidecar.get("/metrics").text.contains(r#"nearcopy_table_rows{table="a.b \"c\"`;/"} 1"#)
    );
    assert_eq!(sidecar.drift(), Some(0));
    assert_eq!(
        sidecar.post(&format!("{table}/delete"), json!({ "all": true })).expect(200)["deleted"],
        1
    );
}

async fn any_type_can_be_a_key(kind: Kind) {
    let master = Master::new(
        kind,
        if kind.is_postgres() { "CREATE TYPE size AS ENUM ('small', 'large');" } else { "" },
    );
    let keys = [
        ("decimal(9, 2)", "i / 4.0 - 9"),
        (
            // MySQL has no type for them.
            if matches!(kind, Kind::MySql57 | Kind::MySql84) { "char(32)" } else { "uuid" },
            master.pick(
                "",
                "md5(i::text)::uuid",
                "concat(left(md5(i), 12), '1', mid(md5(i), 14, 3), '8', right(md5(i), 15))",
            ),
        ),
        ("date", master.pick("", "date '2024-01-01' + i", "'2024-01-01' + INTERVAL i DAY")),
        (
            master.pick("", "bytea", "varbinary(20)"),
            master.pick("", "decode(md5(i::text), 'hex')", "unhex(md5(i))"),
        ),
        (
            master.pick("", "size", "enum('small', 'large')"),
            master.pick("", "(ARRAY['small', 'large'])[i % 2 + 1]::size", "i % 2 + 1"),
        ),
        (master.pick("", "real", "float"), "i / 10.0"),
        ("char(6)", "concat('k', i)"),
        (
            master.pick("", "inet", "time"),
            master.pick("", "inet '127.0.0.0' + i", "sec_to_time(i * 3000)"),
        ),
    ];
    for (n, (ty, value)) in keys.iter().enumerate() {
        master.sql(&format!(
            "CREATE TABLE t{n} (k {ty} NOT NULL, i integer NOT NULL, n integer, PRIMARY KEY (k, i))"
        ));
        master.generate(&format!("t{n}"), &format!("{value}, i, 0"), 200);
    }
    let (stack, sql) = (
        Stack::with(&master, |_, options| options.digest_rows = 0).await,
        Sql::open(SqlOptions::new(&master.url)).await.unwrap(),
    );
    for (n, (ty, _)) in keys.iter().enumerate() {
        let (table, all) = (format!("t{n}"), Query::new(format!("t{n}")));
        let rows = all.all(&*stack).await.unwrap();
        assert_eq!((rows.len(), &rows), (200, &all.all(&sql).await.unwrap()), "{ty}");
        let typed = Vec::from_iter(rows[70].key().iter().map(|part| Input::Text(part.to_string())));
        stack
            .write(&Write::update(&table, rows[70].table().parse_key(&typed).unwrap()).set("n", 1))
            .await
            .unwrap();
        master.sql(&format!("UPDATE {table} SET n = 2 WHERE i = 199"));
    }
    assert_eq!(stack.repairs().await, [0, keys.len() as u64, 0]);
    assert_eq!(stack.resync(capability::ResyncOptions::default().full()).await.drift(), 0);
}

async fn other_schemas_and_partitions_are_copied(kind: Kind) {
    let master = Master::new(kind, "");
    let other = format!("{}_b", master.name);
    let partitions = master.pick("", "; CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF t DEFAULT", " (PARTITION low VALUES LESS THAN (10), PARTITION high VALUES LESS THAN MAXVALUE)");
    master.sql(&format!("CREATE SCHEMA {other}; CREATE TABLE {other}.t (id integer PRIMARY KEY); CREATE TABLE t (id integer PRIMARY KEY) PARTITION BY RANGE (id){partitions}; INSERT INTO t VALUES (1), (11)"));
    let sidecar =
        Sidecar::ready(&master, &format!("follow = true\ninclude = ['t', 'low*', '{other}.*']"));
    assert_eq!(
        Vec::from_iter(
            sidecar.status()["tables"]
                .as_array()
                .unwrap()
                .iter()
                .map(|table| table["name"].clone())
        ),
        ["t", &format!("{other}.t")]
    );
    sidecar.patch("/v1/tables/t/rows/1", json!({ "id": 12 })).expect(200);
    master.sql(&format!("INSERT INTO t VALUES (2); INSERT INTO {other}.t VALUES (3)"));
    crate::harness::until("both arrive", || {
        sidecar.count("t") == 3 && sidecar.count(&format!("{other}.t")) == 1
    });
    assert_eq!(sidecar.drift(), Some(0));
}
