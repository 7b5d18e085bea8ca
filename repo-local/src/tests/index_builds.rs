//! Indexes that are built while their table is written to.

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::*;
use crate::storage::Tree;

const STEPS: &[Checkpoint] = &[Checkpoint::Scan, Checkpoint::CatchUp];

/// Inserts, updates of one indexed column or both, deletes and key changes.
pub(super) fn random_changes(random: &mut TestRng, table: &Table, count: usize) -> Vec<Change> {
    let mut change = || {
        // Half go to a few rows, which so change several times in each phase.
        let spread = if random.random() { 20 } else { LARGE + 500 };
        let id = random.random_range(0..spread);
        let row = row(table, id, random.random_range(0..5));
        match random.random_range(0..5) {
            0 => Change::Delete(table.clone(), id.into()),
            1 => Change::Patch { row, kept: vec![2], from: id.into() },
            2 => Change::Patch { row, kept: vec![1], from: random.random_range(0..LARGE).into() },
            _ => Change::Put(row),
        }
    };
    (0..count).map(|_| change()).collect()
}

/// The keys and values of each index, without the number of its tree.
pub(super) fn entries(store: &Store) -> Vec<Vec<[Vec<u8>; 2]>> {
    let view = store.view();
    let of_tree = |tree: &Tree| {
        let entries = view.prefix(tree, &tree.prefix()).map(Result::unwrap);
        entries.map(|(key, value)| [key[Tree::PREFIX..].to_vec(), value.to_vec()]).collect()
    };
    view.state.stored("big").unwrap().indexes.iter().map(|index| of_tree(&index.tree)).collect()
}

#[tokio::test]
async fn an_index_built_under_writes_equals_one_built_afterwards() {
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let store = Store::new().await;
    let plain = store.fill(table("big", &[]), LARGE).await;
    let indexed = table("big", &["n", "text"]);
    let mut stops = store.stop_at(STEPS);
    let mut work = store.start_alter(indexed.clone());

    // At each step more rows change than a step takes up, and yet the build must end.
    let mut catch_ups = 0;
    loop {
        let held = tokio::select! {
            held = stops.next() => held,
            done = &mut work => break done.unwrap().unwrap(),
        };
        catch_ups += usize::from(held.checkpoint == Checkpoint::CatchUp);
        assert!(catch_ups < 100, "the build does not end");

        store.apply(batch(random_changes(&mut random, &plain, 3))).await;
        store.apply(batch(random_changes(&mut random, &plain, 100))).await;
        store.apply(store.spooled(random_changes(&mut random, &plain, 1000)).await).await;
    }
    drop(stops);
    assert!(catch_ups > 1);

    let store = store.reopen().await;
    let under_writes = entries(&store);
    store.local.alter(plain).await.unwrap();
    store.local.alter(indexed).await.unwrap();
    assert_eq!(under_writes.len(), 2);
    assert!(under_writes == entries(&store));
    assert_eq!(under_writes[0].len() as u64, store.local.copies()[0].1);
}

/// Starts a build that has rows to catch up on, and holds it at `checkpoint`.
async fn build_until(store: &Store, checkpoint: Checkpoint) -> (Held, JoinHandle<Result<()>>) {
    let plain = store.fill(table("big", &[]), LARGE).await;
    let mut stops = store.stop_at(STEPS);
    let work = store.start_alter(table("big", &["n"]));
    let mut held = stops.next().await;
    store.apply(batch(puts(&plain, 0..10, 1))).await;
    while held.checkpoint != checkpoint {
        drop(held);
        held = stops.next().await;
    }
    (held, work)
}

#[tokio::test]
async fn a_build_brings_back_no_copy_that_was_redescribed_or_removed() {
    let store = Store::new().await;
    for checkpoint in STEPS {
        for successor in [Some(table("big", &["text"])), None] {
            let (held, work) = build_until(&store, *checkpoint).await;
            match &successor {
                Some(successor) => drop(unstalled(store.fill(successor.clone(), 5)).await),
                None => unstalled(store.local.remove("big")).await.unwrap(),
            }

            drop(held);
            assert_eq!(work.await.unwrap().unwrap_err().kind(), ErrorKind::SchemaChanged);
            assert_eq!(store.local.copies().pop(), successor.map(|table| (table, 5)));
        }
    }
}

#[tokio::test]
async fn a_copy_that_is_truncated_during_a_build_gets_the_index() {
    let store = Store::new().await;
    let plain = table("big", &[]);
    for checkpoint in STEPS {
        let (held, work) = build_until(&store, *checkpoint).await;
        let changes = [vec![Change::Truncate(plain.clone())], puts(&plain, 0..3, 2)];
        store.apply(batch(changes.concat())).await;

        drop(held);
        unstalled(work).await.unwrap().unwrap();
        assert_eq!(entries(&store)[0].len(), 3);
        assert_eq!(store.count("big", 2).await, 3);
    }
}

#[tokio::test]
async fn a_failed_build_leaves_the_copy_as_it_was_and_can_be_repeated() {
    let store = Store::new().await;
    for checkpoint in STEPS {
        let (held, work) = build_until(&store, *checkpoint).await;
        held.fail();
        work.await.unwrap().unwrap_err();
        assert!(entries(&store).is_empty());

        store.apply(batch(puts(&table("big", &[]), 10..20, 1))).await;
        unstalled(store.local.alter(table("big", &["n"]))).await.unwrap();
        assert_eq!(store.count("big", 1).await, 20);
    }
}

#[tokio::test]
async fn two_builds_on_one_table_take_turns() {
    let store = Store::new().await;
    let (held, first) = build_until(&store, Checkpoint::Scan).await;
    let second = store.start_alter(table("big", &["n", "text"]));
    store.apply(store.spooled(puts(&table("big", &[]), 10..20, 1)).await).await;

    drop(held);
    unstalled(first).await.unwrap().unwrap();
    unstalled(second).await.unwrap().unwrap();
    assert_eq!(entries(&store).len(), 2);
    assert_eq!(store.count("big", 1).await, 20);
}
