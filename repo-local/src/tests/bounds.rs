//! What a batch leaves in memory, when its rows or keys are large.

use nearcopy_core::Key;

use super::*;
use crate::table::Edit;

fn names(tables: &std::collections::BTreeSet<String>) -> Vec<&str> {
    tables.iter().map(String::as_str).collect()
}

#[tokio::test]
async fn removed_rows_that_outgrow_memory_give_way_to_their_table() {
    let store = Store::new().await;
    let small = store.fill(table("small", &[]), 1).await;
    let wide = store.fill(table("wide", &[]), 0).await;
    let row = |id: i64| vec![id.into(), 0.into(), "x".repeat(1 << 20).into()];
    let rows = (0..8).map(|id| Change::Put(Row::new(wide.clone(), row(id)).unwrap()));
    store.apply(batch(rows.collect())).await;

    let delete = |id: i64| Change::Delete(wide.clone(), id.into());
    let one = store.local.apply(batch(vec![delete(0)])).await.unwrap();
    assert_eq!(one.rows.len(), 1, "a single row is listed, however large");

    let changes = puts(&small, 0..1, 1).into_iter().chain((1..8).map(delete));
    let applied = store.local.apply(batch(changes.collect())).await.unwrap();
    assert_eq!(applied.rows.len(), 1);
    assert_eq!(applied.rows[0].new.as_ref().unwrap().table().name, "small");
    assert_eq!(names(&applied.unlisted), ["wide"]);
    assert_eq!(store.count("wide", 0).await, 0);
}

#[tokio::test]
async fn every_changed_table_has_its_rows_listed_or_is_named() {
    let store = Store::new().await;
    let first = store.fill(table("first", &[]), 1).await;
    let second = store.fill(table("second", &[]), 1).await;

    let spooled = store.spooled([puts(&first, 0..1, 1), puts(&second, 0..1, 0)].concat()).await;
    let applied = store.local.apply(spooled).await.unwrap();
    assert!(applied.rows.is_empty());
    assert_eq!(names(&applied.unlisted), ["first"]);

    let truncate = vec![Change::Truncate(first.clone())];
    let changes = [puts(&first, 0..1, 2), truncate, puts(&first, 0..1, 3), puts(&second, 0..1, 3)];
    let applied = store.local.apply(batch(changes.concat())).await.unwrap();
    assert_eq!(applied.rows.len(), 1);
    assert_eq!(names(&applied.unlisted), ["first"]);
}

#[tokio::test]
async fn the_keys_of_incomplete_rows_are_bounded_in_bytes() {
    let store = Store::new().await;
    let keyed = Table::builder("keyed")
        .column(Column::new("name", Type::Text))
        .column(Column::new("n", Type::Int).nullable())
        .key(["name"]);
    let keyed = store.fill(keyed.build().unwrap(), 0).await;
    let patch = |id: i64| {
        let row = Row::new(keyed.clone(), vec![format!("{id:010000}").into(), 0.into()]).unwrap();
        Change::Patch { from: row.key(), row, kept: vec![1] }
    };

    let spooled = store.spooled((0..500).map(patch).collect()).await;
    let applied = store.local.apply(spooled).await.unwrap();
    let bytes: usize = applied.incomplete.iter().map(|(_, key)| Key::weight(key)).sum();
    assert!((1..1 << 20).contains(&bytes), "{bytes}");
    assert_eq!(names(&applied.incomplete_tables), ["keyed"]);
}

#[tokio::test]
async fn the_keys_of_damaged_rows_are_purged_in_rounds() {
    let store = Store::new().await;
    let big = store.fill(table("big", &["n"]), LARGE).await;
    let mut edit = Edit::new(store.local.engine(), store.local.engine().state());
    let stored = edit.find("big").unwrap();
    (0..LARGE).for_each(|id| edit.view.overlay.insert(stored.locate(&id.into()), [0xFF; 3]));
    edit.commit().unwrap();

    let mut stops = store.stop_at(&[Checkpoint::Replay, Checkpoint::Purge]);
    let work = store.start_apply(store.spooled(puts(&big, 0..LARGE, 1)).await);
    let mut replayed = 0;
    while stops.next().await.checkpoint == Checkpoint::Replay {
        replayed += 1;
    }
    drop(stops);
    unstalled(work).await.unwrap().unwrap();

    assert!(replayed < LARGE);
    assert_eq!(store.count("big", 0).await, 0);
    assert_eq!(store.count("big", 1).await, LARGE);
}
