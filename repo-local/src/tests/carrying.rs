//! Indexes that carry their rows.

use std::path::Path;

use nearcopy_core::Value;
use nearcopy_core::capability::IndexInfoCapability;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::index_builds::{entries, random_changes};
use super::*;
use crate::codec::row::carried;
use crate::replica::carrying;
use crate::table::MAX_CARRIED;

const STEPS: &[Checkpoint] = &[Checkpoint::Scan, Checkpoint::Ingest, Checkpoint::CatchUp];

impl Store {
    /// Has the first index of `big` built again.
    fn start_carrying(&self, carries: bool) -> JoinHandle<Result<()>> {
        let engine = self.local.engine().clone();
        tokio::task::spawn_blocking(move || {
            let copy = engine.state().stored("big")?.clone();
            carrying::Change { place: 0, carries }.make(&engine, &copy, &|| Ok(()))
        })
    }

    async fn carry(&self, carries: bool) {
        unstalled(self.start_carrying(carries)).await.unwrap().unwrap();
    }

    fn carrying(&self) -> Vec<bool> {
        self.local.indexes("big").unwrap().iter().map(|index| index.carries_rows).collect()
    }

    /// Checks that the index on `n` gives each row just as the table has it.
    async fn check_index(&self) {
        let by_index = Query::new("big").order_by(["n"]);
        assert!(self.local.explain(&by_index).await.unwrap().plan.contains("index scan big (n)"));

        let mut expected = Query::new("big").all(&self.local).await.unwrap();
        expected.sort_by(|a, b| a.values()[1].compare(&b.values()[1]));
        assert!(by_index.all(&self.local).await.unwrap() == expected);
    }

    /// Reads through the index on `n` until the indexes carry as `wanted`.
    async fn query_until(&self, wanted: &[bool]) {
        let query = Query::new("big").order_by(["n"]).limit(100);
        let querying = async {
            while self.carrying() != wanted {
                query.all(&self.local).await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        unstalled(querying).await;
    }
}

fn with_text(table: &Table, id: i64, text: String) -> Change {
    Change::Put(Row::new(table.clone(), vec![id.into(), 0.into(), Value::Text(text)]).unwrap())
}

#[tokio::test]
async fn queries_earn_an_index_its_rows_and_the_budget_takes_them_back() {
    let store = Store::new().await;
    store.fill(table("big", &["n", "text"]), LARGE).await;
    store.query_until(&[true, false]).await;
    let plan = store.local.explain(&Query::new("big").order_by(["n"])).await.unwrap().plan;
    assert!(plan.contains("covering index scan"), "{plan}");

    let Store { local, directory } = store.reopen().await;
    assert!(local.indexes("big").unwrap()[0].carries_rows);
    drop(local);

    let mut options = LocalOptions::new(directory.path());
    options.carrying_indexes = 0;
    let store = Store { local: Local::open(options).await.unwrap(), directory };
    store.query_until(&[false, false]).await;
    assert!(entries(&store)[0].iter().all(|[_, value]| carried(value).is_none()));
    store.check_index().await;
}

#[tokio::test]
async fn a_long_scan_counts_for_little_and_a_scan_for_one_row_for_nothing() {
    let store = Store::new().await;
    store.fill(table("big", &["n"]), 500).await;
    let demand = store.view().state.stored("big").unwrap().indexes[0].demand.clone();

    for (rows, total) in [(1, 0), (20, 20), (500, 120)] {
        Query::new("big").order_by(["n"]).limit(rows).all(&store.local).await.unwrap();
        assert_eq!(demand.load(std::sync::atomic::Ordering::Relaxed), total);
    }
}

#[tokio::test]
async fn rows_that_were_taken_on_under_writes_equal_those_taken_on_afterwards() {
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), LARGE).await;
    let mut stops = store.stop_at(&[Checkpoint::Scan, Checkpoint::CatchUp]);
    let mut work = store.start_carrying(true);

    loop {
        let _held = tokio::select! {
            held = stops.next() => held,
            done = &mut work => break done.unwrap().unwrap(),
        };
        store.apply(batch(random_changes(&mut random, &big, 100))).await;
        store.apply(store.spooled(random_changes(&mut random, &big, 700)).await).await;
        store.check_index().await;
    }
    drop(stops);
    store.apply(batch(random_changes(&mut random, &big, 500))).await;

    let store = store.reopen().await;
    store.check_index().await;
    let under_writes = entries(&store);
    assert!(under_writes[0].iter().all(|[_, value]| carried(value).is_some()));
    store.carry(false).await;
    store.carry(true).await;
    assert!(under_writes == entries(&store));
}

#[tokio::test]
async fn a_row_is_carried_only_while_it_is_small() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), 3).await;
    store.carry(true).await;

    for (length, is_carried) in [(MAX_CARRIED, false), (10, true), (100_000, false), (0, true)] {
        store.apply(batch(vec![with_text(&big, 1, "x".repeat(length))])).await;
        assert_eq!(carried(&entries(&store)[0][1][1]).is_some(), is_carried);
        store.check_index().await;
    }
}

#[tokio::test]
async fn a_damaged_row_that_is_replaced_is_replaced_in_the_index() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), 3).await;
    store.carry(true).await;

    let engine = store.local.engine();
    let mut edit = crate::table::Edit::new(engine, engine.state());
    let place = edit.find("big").unwrap().locate(&1.into());
    edit.view.overlay.insert(place, [0, 0xFF]);
    edit.commit().unwrap();

    store.apply(batch(puts(&big, 1..2, 7))).await;
    assert_eq!(entries(&store)[0].len(), 3);
    store.check_index().await;
}

#[tokio::test]
async fn an_index_keeps_its_rows_when_others_come_and_gives_way_to_their_builds() {
    let store = Store::new().await;
    store.fill(table("big", &["n"]), LARGE).await;
    let stops = store.stop_at(&[Checkpoint::Scan]);
    let carrying = store.start_carrying(true);
    let held = stops.first().await;

    let altering = store.start_alter(table("big", &["n", "text"]));
    let copy = store.view().state.stored("big").unwrap().clone();
    let awaited = async {
        while !copy.backfill.is_awaited() {
            tokio::task::yield_now().await;
        }
    };
    unstalled(awaited).await;
    drop((held, copy));
    assert_eq!(carrying.await.unwrap().unwrap_err().kind(), ErrorKind::Busy);
    unstalled(altering).await.unwrap().unwrap();
    assert_eq!(store.carrying(), [false, false]);

    store.carry(true).await;
    store.local.alter(table("big", &["n"])).await.unwrap();
    assert_eq!(store.carrying(), [true]);
}

/// What a process that is killed now would leave.
fn crash_image(directory: &Path) -> tempfile::TempDir {
    // fjall may move a file while it is copied.
    std::iter::repeat_with(|| tempfile::tempdir().unwrap())
        .take(20)
        .find(|image| {
            let mut copy = std::process::Command::new("cp");
            copy.arg("-aT").arg(directory).arg(image.path()).output().unwrap().status.success()
        })
        .unwrap()
}

#[tokio::test]
async fn a_crash_or_failure_at_any_step_leaves_the_plain_index_whole() {
    for checkpoint in STEPS {
        let store = Store::new().await;
        let big = store.fill(table("big", &["n"]), LARGE).await;
        let mut stops = store.stop_at(STEPS);
        let work = store.start_carrying(true);
        let mut held = stops.next().await;
        store.apply(batch(puts(&big, 0..10, 1))).await;
        while held.checkpoint != *checkpoint {
            drop(held);
            held = stops.next().await;
        }
        drop(stops);

        let crashed = Store::open(crash_image(store.directory.path())).await;
        held.fail();
        work.await.unwrap().unwrap_err();

        for store in [crashed, store] {
            assert_eq!((store.carrying(), store.count("big", 1).await), (vec![false], 10));
            store.check_index().await;
            store.carry(true).await;
            store.check_index().await;
        }
    }
}
