//! Data directories of released formats, which every later version must open whole.
//!
//! For a new format, set `NEARCOPY_NEW_FIXTURE` to the archive to write, and add it to `FIXTURES`.
//! Never write an archive again.

use std::path::Path;
use std::process::Command;

use nearcopy::backend::{Batch, ReplicaCapability};
use nearcopy::capability::{DefineCapability, IndexInfoCapability};
use nearcopy::*;

use crate::harness::{Kind, Master, Stack, eventually, output};

const FIXTURES: [&str; 2] = ["tests/fixtures/format-1.tar.gz", "tests/fixtures/format-2.tar.gz"];
const ROWS: usize = 6000;

/// A local table with a column of each type, as the text that each value is given and printed as.
const VALUES: [(&str, Type, &str); 10] = [
    ("id", Type::Int, "-5"),
    ("flag", Type::Bool, "true"),
    ("ratio", Type::Float64, "0.1"),
    ("price", Type::Decimal, "\"4.50\""),
    ("word", Type::Text, "\"d\u{e9}j\u{e0}\""),
    ("bytes", Type::Bytes, "\"AP8=\""),
    ("day", Type::Date, "\"0044-03-15 BC\""),
    ("at", Type::TimestampTz, "\"2024-01-31T10:00:00.5Z\""),
    ("wall", Type::Timestamp, "\"infinity\""),
    ("json", Type::Json, "{\"a\":1.50}"),
];

fn unpack(archive: &str, into: &Path) {
    output(Command::new("tar").args(["-xzf", archive, "--no-same-owner", "-C"]).arg(into));
}

async fn next_number(stack: &Stack) -> i64 {
    stack
        .begin(TransactionOptions::default())
        .await
        .unwrap()
        .next_value("own", "numbers")
        .await
        .unwrap()
}

fn expected_rows() -> impl Iterator<Item = String> {
    (2..=ROWS).map(|id| format!(r#"{{"id":{id},"tag":"Tag{id}","pad":"{}"}}"#, "x".repeat(200)))
}

/// Reads the copy through an index until that carries its rows, and returns them as it gives them.
async fn carried_rows(stack: &Stack) -> Vec<Row> {
    let by_tag = Query::new("copied").order_by(["tag"]);
    eventually("the index carries its rows", async || {
        by_tag.limit(300).all(&**stack).await.unwrap();
        stack.explain(&by_tag).await.unwrap().plan.contains("covering index scan")
    })
    .await;
    by_tag.all(&**stack).await.unwrap()
}

async fn write_fixture(archive: &str) {
    let master = Master::new(
        Kind::Sqlite,
        "CREATE TABLE copied (id integer PRIMARY KEY, tag CI UNIQUE, pad text)",
    );
    master.generate("copied", "i, 'Tag' || i, printf('%.200c', 'x')", ROWS);
    let stack = Stack::new(&master).await;
    carried_rows(&stack).await;
    stack.write(&Write::delete("copied", 1)).await.unwrap();

    let (store, evolution) = (stack.require::<dyn DefineCapability>().unwrap(), Default::default());
    let own = || {
        VALUES.iter().fold(Table::builder("own").key(["-id"]), |table, (name, ty, _)| {
            table.column(Column::new(*name, ty.clone()))
        })
    };
    store.define(vec![own().build().unwrap()], &evolution).await.unwrap();
    stack
        .write(&VALUES.iter().fold(Write::insert("own"), |write, (name, _, json)| {
            write.set(*name, Input::Json((*json).into()))
        }))
        .await
        .unwrap();
    let later = own()
        .column(Column::new("added", Type::Int).default(7))
        .index(Index::on(["-price", "day", "at"]));
    store.define(vec![later.build().unwrap()], &evolution).await.unwrap();
    next_number(&stack).await;
    stack.close().await;
    output(
        Command::new("tar")
            .args(["-czSf", archive, "--owner=0", "--group=0", "--numeric-owner", "-C"])
            .arg(master.directory.path())
            .arg("replica"),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_released_format_opens_whole() {
    if let Ok(archive) = std::env::var("NEARCOPY_NEW_FIXTURE") {
        write_fixture(&archive).await;
    }
    for fixture in FIXTURES {
        let master = Master::new(Kind::Sqlite, "");
        unpack(fixture, master.directory.path());
        let stack =
            Stack::with(&master, |options, _| options.url = "sqlite:no-such.db".into()).await;

        let copied = Query::new("copied").all(&*stack).await.unwrap();
        assert!(copied.iter().map(Row::to_json).eq(expected_rows()));
        let examined = || stack.require::<dyn IndexInfoCapability>().unwrap().rows_examined();
        let before = examined();
        let by_tag = Query::parse("copied", "tag = ?").unwrap().bind(["TAG77"]).unwrap();
        assert_eq!(by_tag.one(&*stack).await.unwrap().key(), 77.into());

        let own = Query::parse("own", "price = ? & day < ?")
            .unwrap()
            .bind(["4.5", "0001-01-01"])
            .unwrap()
            .one(&*stack)
            .await
            .unwrap();
        let members =
            String::from_iter(VALUES.iter().map(|(name, _, json)| format!("\"{name}\":{json},")));
        assert_eq!(own.to_json(), format!("{{{members}\"added\":7}}"));
        assert!(examined() - before < 10, "the index was used");
        assert!(next_number(&stack).await > 1);

        // An earlier release would not keep carried rows up, so must refuse the directory by now.
        let format = std::fs::read_to_string(master.path("replica").join("FORMAT")).unwrap();
        assert_eq!(format, "nearcopy 2\n");
        let mut carried = carried_rows(&stack).await;
        carried.sort_by_key(Row::key);
        assert!(carried == copied);
    }
}

/// The first release was killed while it applied a spool that sets `n` to 1 in 20,000 rows, of
/// which 100 were there before. It kept the batch's note and the row count among the spilled rows.
#[tokio::test(flavor = "multi_thread")]
async fn a_large_commit_that_the_first_release_left_unfinished_opens_whole() {
    let directory = tempfile::tempdir().unwrap();
    unpack("tests/fixtures/format-1-redo.tar.gz", directory.path());

    let store = super::open(directory.path()).await;
    let changed = Query::parse("big", "n = ?").unwrap().bind([1]).unwrap();
    assert_eq!(store.count(&changed).await.unwrap(), 20_000);
    assert_eq!(store.count(&Query::new("big")).await.unwrap(), 20_000);
    assert_eq!(store.copies()[0].1, 20_000);
    assert_eq!(store.notes("").unwrap(), [("position".into(), "after".into())]);

    // The redo is over, so the next start does not bring its note back.
    let mut later = Batch::default();
    later.notes.push(("position".into(), None));
    store.apply(later).await.unwrap();
    drop(store);
    assert_eq!(super::open(directory.path()).await.notes("").unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_later_format_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("FORMAT"), "nearcopy 99\n").unwrap();
    assert_eq!(
        Local::open(LocalOptions::new(directory.path())).await.unwrap_err().kind(),
        ErrorKind::Unsupported
    );
}
