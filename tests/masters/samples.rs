//! Every value of the public samples equals what the database's own client prints.

use std::path::PathBuf;
use std::process::Command;

use nearcopy::*;

use crate::harness::{Kind, Master, Stack, output};

macro_rules! samples {
    ($($name:ident $sample:literal $kind:ident,)+) => {$(
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs NEARCOPY_SAMPLES"]
        async fn $name() {
            compare($sample, Kind::$kind).await;
        }
    )+};
}

samples! {
    chinook_sqlite "chinook" Sqlite,
    chinook_postgres "chinook" Postgres,
    chinook_postgres18 "chinook" Postgres18,
    chinook_mariadb "chinook" MariaDb,
    chinook_mysql57 "chinook" MySql57,
    chinook_mysql84 "chinook" MySql84,
    pagila_postgres "pagila" Postgres,
    pagila_postgres18 "pagila" Postgres18,
    sakila_mariadb "sakila" MariaDb,
    sakila_mysql57 "sakila" MySql57,
    sakila_mysql84 "sakila" MySql84,
}

const NULL: &str = "NULL";

fn client(master: &Master) -> Command {
    let mut client =
        if master.kind == Kind::Sqlite { Command::new("sqlite3") } else { master.client() };
    let file = master.path("master.db").display().to_string();
    client.args(master.pick(
        &["-separator", "\t", "-nullvalue", NULL, &file][..],
        &["-F", "\t", "-P", "null=NULL"],
        &["--raw", "--binary-as-hex", "--init-command=SET time_zone = '+00:00'"],
    ));
    client
}

/// A value as the client of `kind` prints it.
fn printed(value: &Value, column: &Column, kind: Kind) -> String {
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let item = |item: &Value| {
        if item.to_string().contains(' ') { format!("\"{item}\"") } else { item.to_string() }
    };
    match value {
        Value::Null if kind.is_mysql() && column.ty == nearcopy::Type::Bytes => "0x".into(),
        Value::Null => NULL.into(),
        Value::Bool(bool) => if *bool { "t" } else { "f" }.into(),
        Value::Bytes(bytes) if kind.is_postgres() => format!("\\x{}", hex(bytes)),
        Value::Bytes(bytes) => format!("0x{}", hex(bytes).to_uppercase()),
        Value::Array(items) => format!("{{{}}}", Vec::from_iter(items.iter().map(item)).join(",")),
        Value::Timestamp(_) | Value::TimestampTz(_) => value
            .to_string()
            .replace('T', " ")
            .replace('Z', if kind.is_postgres() { "+00" } else { "" }),
        _ => {
            assert_eq!(&column.parse(&Input::Json(value.to_json(&column.ty))).unwrap(), value);
            value.to_string()
        }
    }
}

async fn compare(sample: &str, kind: Kind) {
    let master = Master::new(kind, "");
    let folder = PathBuf::from(
        std::env::var("NEARCOPY_SAMPLES").expect("NEARCOPY_SAMPLES names the folder of samples"),
    )
    .join(sample);
    let file = |ending| {
        folder.join(format!("{sample}.{}.{ending}", master.pick("sqlite", "postgres", "mysql")))
    };
    std::fs::write(
        master.path("dump"),
        output(Command::new("zcat").arg(file("sql.gz"))).replace("sakila.", ""),
    )
    .unwrap();
    output(client(&master).stdin(std::fs::File::open(master.path("dump")).unwrap()));
    let stack = Stack::with(&master, |_, options| options.digest_rows = 1000).await;
    let counts = std::fs::read_to_string(file("tables.tsv")).unwrap();
    let mut compared = 0;
    for (name, count) in
        counts.lines().filter_map(|line| line.strip_suffix("\t1")?.split_once('\t'))
    {
        if name.starts_with("payment_p") {
            continue;
        }
        let rows = Query::new(name).all(&*stack).await.unwrap();
        // A partitioned table is listed as an empty root, and its partitions.
        assert!(count == "0" || count == rows.len().to_string(), "{name}");
        let line = |row: &Row| {
            Vec::from_iter(
                row.values()
                    .iter()
                    .zip(&row.table().columns)
                    .map(|(value, column)| printed(value, column, kind)),
            )
            .join("\t")
        };
        let ours = Vec::from_iter(rows.iter().map(line)).join("\n");
        let theirs = output(
            client(&master)
                .args(master.pick(None, Some("-c"), Some("-e")))
                .arg(format!("SELECT * FROM {name}")),
        );
        let [ours, theirs] =
            [&ours, &theirs].map(|text| text.lines().collect::<std::collections::BTreeSet<_>>());
        assert_eq!(
            ours.symmetric_difference(&theirs).take(4).collect::<Vec<_>>(),
            Vec::<&&str>::new(),
            "{name}"
        );
        compared += 1;
    }
    assert_eq!(compared, stack.catalog().tables().len());
    assert_eq!([stack.repairs().await, stack.repairs().await], [[0; 3]; 2]);
}
