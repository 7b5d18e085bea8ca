//! Each kind of long work is held in its midst, while other writes must complete.

use nearcopy_core::capability::{BackupCapability, DefineCapability, Evolution};
use nearcopy_core::{Repository, TransactionOptions, Write};

use super::*;

/// Makes every kind of call that must not wait for work on other tables.
async fn write_elsewhere(store: &Store) {
    unstalled(async {
        store.apply(with_note(Batch::default(), "meanwhile")).await;
        assert_eq!(store.note(), "meanwhile");

        let other = store.fill(table("other", &[]), 10).await;
        store.apply(batch(puts(&other, 0..1, 1))).await;
        store.apply(batch(puts(&other, 1..100, 1))).await;
        store.local.alter(table("other", &["n"])).await.unwrap();
        assert_eq!(store.count("other", 1).await, 100);

        store.local.remove("other").await.unwrap();
        store.local.persist().await.unwrap();
    })
    .await;
}

async fn write_elsewhere_during(store: &Store, stops: Stops, work: JoinHandle<Result<()>>) {
    let held = stops.first().await;
    write_elsewhere(store).await;
    assert!(!work.is_finished());

    drop(held);
    unstalled(work).await.unwrap().unwrap();
}

#[tokio::test]
async fn staging_a_spool_stalls_no_write() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), 0).await;
    let stops = store.stop_at(&[Checkpoint::Replay]);
    let work = store.start_apply(store.spooled(puts(&big, 0..LARGE, 1)).await);

    write_elsewhere_during(&store, stops, work).await;
    assert_eq!(store.count("big", 1).await, LARGE);
}

#[tokio::test]
async fn a_redo_stalls_no_write() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), 0).await;
    let stops = store.stop_at(&[Checkpoint::Redo]);
    let work = store.start_apply(batch(puts(&big, 0..LARGE, 1)));

    write_elsewhere_during(&store, stops, work).await;
    assert_eq!(store.count("big", 1).await, LARGE);
}

#[tokio::test]
async fn the_replay_of_a_flip_stalls_no_write() {
    let store = Store::new().await;
    let big = table("big", &["n"]);
    let loaded = store.load(&big, LARGE).await;
    let replay = store.spooled(puts(&big, 1..LARGE, 1)).await;
    let stops = store.stop_at(&[Checkpoint::Replay]);
    let local = store.local.clone();
    let work = tokio::spawn(async move { local.flip(loaded, replay).await.map(drop) });

    write_elsewhere_during(&store, stops, work).await;
    assert_eq!(store.count("big", 0).await, 1);
    assert_eq!(store.local.copies().len(), 1, "the flip brought back no other table");
}

#[tokio::test]
async fn an_index_build_stalls_no_write() {
    let store = Store::new().await;
    store.fill(table("big", &[]), LARGE).await;
    let stops = store.stop_at(&[Checkpoint::Scan]);
    let work = store.start_alter(table("big", &["n"]));

    write_elsewhere_during(&store, stops, work).await;
}

#[tokio::test]
async fn the_end_of_a_load_stalls_no_write() {
    let store = Store::new().await;
    let stops = store.stop_at(&[Checkpoint::Ingest]);
    let local = store.local.clone();
    let big = table("big", &["n"]);
    let rows = stream::iter([Ok(vec![row(&big, 0, 0)])]).boxed();
    let work = tokio::spawn(async move { local.load(big, rows).await.map(drop) });

    write_elsewhere_during(&store, stops, work).await;
}

#[tokio::test]
async fn a_backup_stalls_no_write() {
    let store = Store::new().await;
    let stops = store.stop_at(&[Checkpoint::Backup]);
    let local = store.local.clone();
    let directory = tempfile::tempdir().unwrap();
    let work = tokio::spawn(async move { local.backup(directory.path()).await });

    write_elsewhere_during(&store, stops, work).await;
}

#[tokio::test]
async fn replacing_a_damaged_row_stalls_no_write() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), LARGE).await;
    let mut edit = crate::table::Edit::new(store.local.engine(), store.local.engine().state());
    edit.view.overlay.insert(edit.find("big").unwrap().locate(&7.into()), [0xFF; 3]);
    edit.commit().unwrap();

    let stops = store.stop_at(&[Checkpoint::Purge]);
    let work = store.start_apply(batch(puts(&big, 7..8, 1)));

    write_elsewhere_during(&store, stops, work).await;
    assert_eq!(store.count("big", 0).await, LARGE - 1);
    assert_eq!(store.count("big", 1).await, 1);
}

#[tokio::test]
async fn waiting_for_the_disk_does_not_hold_the_writer() {
    let store = Store::new().await;
    let stops = store.stop_at(&[Checkpoint::Sync]);
    let local = store.local.clone();
    let work = tokio::spawn(async move { local.persist().await });

    write_elsewhere_during(&store, stops, work).await;
}

#[tokio::test]
async fn a_sweep_that_waits_for_the_disk_stalls_no_write() {
    let store = Store::new().await;
    let stops = store.stop_at(&[Checkpoint::Sync]);
    let engine = store.local.engine().clone();
    let finished = Arc::new(std::sync::atomic::AtomicBool::new(false));
    let stop = finished.clone();
    // Upkeep may get to a retired tree first, so there is a new one for each try.
    let work = tokio::task::spawn_blocking(move || {
        while !stop.load(std::sync::atomic::Ordering::Relaxed) {
            drop(engine.draft(false, crate::storage::Reads::ByKey)?);
            engine.sweep()?;
        }
        Result::<()>::Ok(())
    });

    let held = stops.first().await;
    finished.store(true, std::sync::atomic::Ordering::Relaxed);
    write_elsewhere(&store).await;
    drop(held);
    unstalled(work).await.unwrap().unwrap();
}

async fn insert_own(local: Local, rows: i64) -> Result<()> {
    let transaction = local.begin(TransactionOptions::default()).await?;
    for id in 0..rows {
        let insert = Write::insert("own").set("id", id).set("n", 1).set("text", "x".repeat(200));
        transaction.write(&insert).await?;
    }
    transaction.commit().await.map(drop)
}

#[tokio::test]
async fn a_large_transaction_on_a_local_table_stalls_no_write_to_a_copy() {
    let store = Store::new().await;
    store.local.define(table("own", &["n"])).await.unwrap();
    let stops = store.stop_at(&[Checkpoint::Redo]);
    let work = tokio::spawn(insert_own(store.local.clone(), LARGE));

    write_elsewhere_during(&store, stops, work).await;
    assert_eq!(store.count("own", 1).await, LARGE);
}

#[tokio::test]
async fn defining_a_local_table_stalls_no_write_to_a_copy() {
    let store = Store::new().await;
    let stops = store.stop_at(&[Checkpoint::Sync]);
    let local = store.local.clone();
    let work = tokio::spawn(async move { local.define(table("own", &[])).await });

    write_elsewhere_during(&store, stops, work).await;
}

#[tokio::test]
async fn evolving_a_local_table_stalls_no_write_to_a_copy() {
    let store = Store::new().await;
    store.local.define(table("own", &[])).await.unwrap();
    insert_own(store.local.clone(), 3).await.unwrap();
    let mut wider = (*table("own", &[])).clone();
    let mut added = Column::new("added", Type::Int).nullable();
    added.id = 9;
    wider.columns.push(added);
    store.local.define(Table::new(wider).unwrap()).await.unwrap();

    let stops = store.stop_at(&[Checkpoint::Scan]);
    let local = store.local.clone();
    let engine = local.engine().clone();
    let evolution =
        Evolution::default().on_evolved(move |_| engine.pass(Checkpoint::Scan).unwrap());
    let work = tokio::spawn(async move { local.evolve(&evolution).await.map(drop) });

    write_elsewhere_during(&store, stops, work).await;
}

#[tokio::test]
async fn a_batch_that_waits_for_long_work_holds_up_none_of_its_other_tables() {
    let store = Store::new().await;
    let big = store.fill(table("big", &[]), 0).await;
    let small = store.fill(table("small", &[]), 0).await;
    let stops = store.stop_at(&[Checkpoint::Redo]);
    let long = store.start_apply(store.spooled(puts(&big, 0..LARGE, 1)).await);
    let held = stops.first().await;

    let last = LARGE - 1..LARGE;
    let both = store.start_apply(batch([puts(&big, last, 2), puts(&small, 0..1, 2)].concat()));
    unstalled(async {
        while store.local.engine().locks.waiting() == 0 {
            tokio::task::yield_now().await;
        }
    })
    .await;
    store.apply(batch(puts(&small, 0..1, 3))).await;

    drop(held);
    unstalled(long).await.unwrap().unwrap();
    unstalled(both).await.unwrap().unwrap();
    assert_eq!(store.count("big", 2).await, 1, "the redo overwrote no later write");
    assert_eq!(store.count("small", 2).await, 1);
}

#[tokio::test]
async fn a_copy_and_a_local_table_that_race_for_a_name_do_not_replace_each_other() {
    let store = Store::new().await;
    let copy = table("name", &[]);
    let loaded = store.load(&copy, 1).await;
    let replay = store.spooled(puts(&copy, 0..1, 1)).await;
    let stops = store.stop_at(&[Checkpoint::Replay]);
    let local = store.local.clone();
    let flip = tokio::spawn(async move { local.flip(loaded, replay).await });

    let held = stops.first().await;
    unstalled(store.local.define(copy)).await.unwrap();
    drop(held);
    assert!(flip.await.unwrap().unwrap_err().message().contains("local-only"));
    assert!(store.local.owns("name"));
}
