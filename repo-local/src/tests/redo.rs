//! Large commits, with other commits, sweeps, backups and crashes between their pieces.

use nearcopy_core::capability::BackupCapability;

use super::*;

#[tokio::test]
async fn a_large_commit_is_whole_at_every_piece_and_keeps_off_later_notes() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), LARGE).await;
    let mut stops = store.stop_at(&[Checkpoint::Redo]);
    let mut work = store.start_apply(with_note(batch(puts(&big, 0..LARGE + 1, 1)), "0"));

    let mut pieces = 0;
    loop {
        let _held = tokio::select! {
            held = stops.next() => held,
            done = &mut work => break done.unwrap().unwrap(),
        };
        assert_eq!(store.count("big", 0).await, 0);
        assert_eq!(store.count("big", 1).await, LARGE + 1);
        assert_eq!(store.local.copies()[0].1 as i64, LARGE + 1);
        assert_eq!(store.note(), pieces.to_string());

        pieces += 1;
        store.apply(with_note(Batch::default(), &pieces.to_string())).await;
    }
    assert!(pieces > 1);
    assert_eq!(store.note(), pieces.to_string());
}

#[tokio::test]
async fn a_crash_amid_several_large_commits_keeps_them_and_all_that_came_later() {
    let store = Store::new().await;
    let mut unfinished = Vec::new();
    for name in ["first", "second", "third"] {
        let copy = store.fill(table(name, &["n"]), 0).await;
        let stops = store.stop_at(&[Checkpoint::Redo]);
        let work = store.start_apply(with_note(batch(puts(&copy, 0..LARGE, 1)), name));
        unfinished.push((stops.first().await, work));
    }

    let (held, work) = unfinished.remove(1);
    drop(held);
    unstalled(work).await.unwrap().unwrap();
    store.apply(with_note(batch(puts(&table("second", &["n"]), 0..1, 2)), "later")).await;

    for (held, work) in unfinished {
        held.fail();
        assert_eq!(work.await.unwrap().unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    }
    assert!(store.local.apply(with_note(Batch::default(), "refused")).await.is_err());
    assert_eq!(store.count("first", 1).await, LARGE);

    let store = store.reopen().await;
    assert_eq!(store.note(), "later");
    assert_eq!(store.count("first", 1).await, LARGE);
    assert_eq!(store.count("second", 2).await, 1);
    assert_eq!(store.count("third", 1).await, LARGE);
    assert!(store.local.copies().iter().all(|(_, rows)| *rows as i64 == LARGE));
}

#[tokio::test]
async fn a_sweep_spares_a_truncated_tree_that_the_redo_still_writes_to() {
    let store = Store::new().await;
    let big = store.fill(table("big", &[]), 2 * LARGE).await;
    let old = store.view().state.stored("big").unwrap().rows.clone();
    let changes =
        [puts(&big, 0..LARGE, 1), vec![Change::Truncate(big.clone())], puts(&big, 0..3, 2)];
    let stops = store.stop_at(&[Checkpoint::Redo]);
    let work = store.start_apply(batch(changes.concat()));

    let held = stops.first().await;
    let engine = store.local.engine().clone();
    unstalled(tokio::task::spawn_blocking(move || engine.sweep())).await.unwrap().unwrap();
    drop(held);
    unstalled(work).await.unwrap().unwrap();

    assert_eq!(store.count("big", 1).await, 0);
    assert_eq!(store.count("big", 2).await, 3);
    let astray = store.view().prefix(&store.local.engine().meta, &old.prefix()).count();
    assert_eq!(astray, 0, "the old tree's rows went to the shared keyspace");
}

#[tokio::test]
async fn a_backup_during_a_redo_opens_whole() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), 0).await;
    let stops = store.stop_at(&[Checkpoint::Redo]);
    let work = store.start_apply(batch(puts(&big, 0..LARGE, 1)));

    let held = stops.first().await;
    let directory = tempfile::tempdir().unwrap();
    store.local.backup(directory.path()).await.unwrap();
    drop(held);
    work.await.unwrap().unwrap();

    assert_eq!(Store::open(directory).await.count("big", 1).await, LARGE);
}
