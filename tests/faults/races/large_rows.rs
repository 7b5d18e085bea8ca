//! Rows are few and large, so a limit on their number is no limit on memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use nearcopy::backend::Change;
use nearcopy::{Filter, Query, Reader, Row};

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master, Point, Sidecar, Tap, peak_memory};

on_masters!([sqlite, postgres, mariadb]:
    a_fill_that_meets_small_rows_first_is_bounded, a_resync_is_bounded, a_read_from_the_master_is_bounded,
    a_cascade_is_bounded);

/// The most that one call may carry. The tests move half as much again.
const BOUND: usize = 32 << 20;
const LARGE_ROWS: usize = 200;
const LARGE_VALUE: usize = BOUND * 3 / 2 / LARGE_ROWS;

/// An expression for text of this length.
fn text(master: &Master, bytes: usize) -> String {
    match master.kind {
        Kind::Sqlite => format!("hex(zeroblob({}))", bytes / 2),
        _ => format!("repeat('0', {bytes})"),
    }
}

/// A master whose table `t` has this many rows, all small.
fn with_small_rows(kind: Kind, rows: usize) -> Master {
    let body = if kind.is_mysql() { "mediumtext" } else { "text" };
    let schema = format!("CREATE TABLE t (id integer PRIMARY KEY, n integer, body {body})");
    let master = Master::new(kind, &schema);
    master.generate("t", "i, 0, ''", rows);
    master
}

fn enlarge_rows_after(master: &Master, id: usize) {
    master
        .sql(&format!("UPDATE t SET n = 1, body = {} WHERE id > {id}", text(master, LARGE_VALUE)));
}

/// The most bytes that one call to the master or the store has carried.
struct Scales(Arc<AtomicUsize>);

impl Scales {
    fn on(tap: &Tap) -> Self {
        let heaviest = Arc::new(AtomicUsize::new(0));
        let scales = Self(heaviest.clone());
        tap.on(move |point| {
            let weight = match point {
                Point::Read(rows) | Point::Scanned(rows) => rows.iter().map(Row::weight).sum(),
                Point::Applying(batch) => batch.changes.iter().map(Change::weight).sum(),
                _ => 0,
            };
            heaviest.fetch_max(weight, SeqCst);
            None
        });
        scales
    }

    /// Checks that the large rows have arrived, a few at a time.
    async fn check(&self, rig: &Rig) {
        let large = Query::new("t").and(Filter::column("n").eq(1));
        assert_eq!(rig.local.count(&large).await.unwrap(), LARGE_ROWS as u64);

        let heaviest = self.0.load(SeqCst);
        assert!((LARGE_VALUE..=BOUND).contains(&heaviest), "{heaviest} bytes in one call");
    }
}

async fn a_fill_that_meets_small_rows_first_is_bounded(kind: Kind) {
    let master = with_small_rows(kind, 5000 + LARGE_ROWS);
    enlarge_rows_after(&master, 5000);

    let tap = Tap::default();
    let scales = Scales::on(&tap);
    scales.check(&Rig::open_tapped(master, Feed::Off, tap).await).await;
}

async fn a_resync_is_bounded(kind: Kind) {
    let rig = Rig::open(with_small_rows(kind, 5000 + LARGE_ROWS), Feed::Off).await;
    let scales = Scales::on(&rig.tap);
    enlarge_rows_after(&rig.master, 5000);

    assert_eq!(rig.stack.repairs().await, [0, LARGE_ROWS as u64, 0]);
    scales.check(&rig).await;
}

async fn a_read_from_the_master_is_bounded(kind: Kind) {
    let rig = Rig::open(with_small_rows(kind, LARGE_ROWS), Feed::Off).await;
    let scales = Scales::on(&rig.tap);
    enlarge_rows_after(&rig.master, 0);

    let snapshot = rig.freshness().read_master().await.unwrap();
    let ids = Query::new("t").select(["id", "n"]).all(&*snapshot).await.unwrap();
    assert_eq!(ids.len(), LARGE_ROWS);
    scales.check(&rig).await;
}

async fn a_cascade_is_bounded(kind: Kind) {
    let schema = "
        CREATE TABLE a (id integer PRIMARY KEY); INSERT INTO a VALUES (1);
        CREATE TABLE b (id integer PRIMARY KEY, a integer, body text, FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE)";
    let master = Master::new(kind, schema);
    master.generate("b", &format!("i, 1, {}", text(&master, 60_000)), 3000);
    let sidecar =
        Sidecar::ready(&master, "memory = '32 MB'\nresync_every = 'never'\nwatch = false");
    let filled = peak_memory(sidecar.pid().as_raw_pid());

    assert!(sidecar.send("DELETE", "/v1/tables/a/rows/1", &[], "").status < 300);
    assert_eq!(sidecar.count("b"), 0);

    let growth = peak_memory(sidecar.pid().as_raw_pid()) - filled;
    assert!(growth < 80 << 20, "the peak grew by {growth} bytes, for 180 MB of rows");
}
