//! What the replicator reads from a master is bounded in bytes.

use std::sync::Arc;

use nearcopy::backend::{Expr, PageLimit, SourceCapability};
use nearcopy::*;

use crate::harness::{Kind, Master, eventually};

on_masters!([sqlite, postgres, postgres18, mariadb, mysql57, mysql84]:
    a_page_ends_with_the_row_that_passes_its_bytes,
    a_read_gives_up_on_several_rows_that_are_too_heavy,
);

const SMALL_ROWS: usize = 600;
const LARGE_ROWS: usize = 400;
const LARGE: usize = 60_000;

/// A table of small rows, and then large ones.
struct Skewed {
    master: Master,
    source: Arc<dyn SourceCapability>,
    table: Table,
}

impl Skewed {
    async fn new(kind: Kind) -> Self {
        let master = Master::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, body text)");
        let large = format!("CASE WHEN i > {SMALL_ROWS} THEN '{}' END", "x".repeat(LARGE));
        master.generate("t", &format!("i, {large}"), SMALL_ROWS + LARGE_ROWS);

        let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
        let source = sql.capability::<dyn SourceCapability>().unwrap();
        Self { master, source, table: sql.table("t").unwrap() }
    }

    /// How many rows a read of these keys returns.
    async fn read(&self, ids: impl IntoIterator<Item = usize>, max_bytes: usize) -> Option<usize> {
        let keys = ids.into_iter().map(|id| Key::from(id as i64)).collect();
        let rows = self.source.read(&[(self.table.clone(), keys)], max_bytes).await.unwrap();
        rows.map(|rows| rows.len())
    }

    /// An unread result or an open transaction would hold a snapshot, and locks on the table.
    async fn assert_nothing_is_held(&self) {
        if self.master.kind == Kind::Sqlite {
            self.master.sql("UPDATE t SET body = 'y' WHERE id = 1");
            let truncated = async || self.master.sql("PRAGMA wal_checkpoint(TRUNCATE)") == "0|0|0";
            eventually("no reader holds the log", truncated).await;
        } else {
            self.master.sql(self.master.pick(
                "",
                "SET lock_timeout = '20s'; TRUNCATE t",
                "SET lock_wait_timeout = 20; TRUNCATE t",
            ));
        }
    }
}

async fn a_page_ends_with_the_row_that_passes_its_bytes(kind: Kind) {
    let skewed = Skewed::new(kind).await;
    let scan = async |after: Option<Key>, rows, bytes| {
        let limit = PageLimit { rows, bytes };
        skewed.source.scan(&skewed.table, &Expr::Const(true), after.as_ref(), limit).await.unwrap()
    };

    let mut keys = Vec::new();
    loop {
        let page = scan(keys.last().cloned(), usize::MAX, 4 << 20).await;
        let before_last: usize = page.rows.iter().rev().skip(1).map(Row::weight).sum();
        assert!(before_last <= 4 << 20, "{before_last} bytes");
        keys.extend(page.rows.iter().map(Row::key));
        if page.is_last {
            break;
        }
    }
    let all = (1..=SMALL_ROWS + LARGE_ROWS).map(|id| Key::from(id as i64));
    assert_eq!(keys, Vec::from_iter(all));

    for (rows, bytes, expected) in [(3, usize::MAX, 3), (0, usize::MAX, 1), (5000, 0, 1)] {
        let page = scan(None, rows, bytes).await;
        assert_eq!((page.rows.len(), page.is_last), (expected, false));
    }
    skewed.assert_nothing_is_held().await;
}

async fn a_read_gives_up_on_several_rows_that_are_too_heavy(kind: Kind) {
    let skewed = Skewed::new(kind).await;
    let last = SMALL_ROWS + LARGE_ROWS;

    assert_eq!(skewed.read(1..=last, usize::MAX).await, Some(last));
    assert_eq!(skewed.read([last], 0).await, Some(1));
    assert_eq!(skewed.read(last..last + 2000, 0).await, Some(1), "absent rows weigh nothing");
    assert_eq!(skewed.read([last - 1, last], LARGE).await, None);

    let far_apart = (last..last + 2000).chain([1]);
    assert_eq!(skewed.read(far_apart, LARGE).await, None, "statements share the limit");
    assert_eq!(skewed.read(1..=last, 1 << 20).await, None);
    assert_eq!(skewed.read(1..=2, 1 << 20).await, Some(2));
    skewed.assert_nothing_is_held().await;
}
