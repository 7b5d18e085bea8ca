use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use nearcopy::Record;

use super::*;
use crate::conformance::on_stacks;

on_stacks!(a_default_is_computed_for_each_row);

fn tick() -> i64 {
    static CLOCK: AtomicI64 = AtomicI64::new(0);
    CLOCK.fetch_add(1, Relaxed)
}

#[derive(Debug, Storable)]
struct Entry {
    #[nearcopy(key)]
    id: i32,
    #[nearcopy(default = tick())]
    made: i64,
    #[nearcopy(default = Some(tick()))]
    seen: Option<i64>,
    #[nearcopy(default = 5)]
    size: i32,
}

async fn a_default_is_computed_for_each_row(layers: Layers) {
    let schema = "CREATE TABLE entry (id integer PRIMARY KEY, made bigint NOT NULL, seen bigint,
        size integer NOT NULL DEFAULT 9)";
    let Setting { database, _subject } = setting(layers, schema).await;
    let entries = database.storage::<Entry>().await.unwrap();

    for id in [1, 2] {
        let before = tick();
        entries.insert_record(&mut Record::with_key(id).unwrap()).await.unwrap();
        let entry = entries.load(id).await.unwrap();
        assert!(entry.made > before && entry.seen > Some(before), "{entry:?} after {before}");
        assert_eq!(entry.size, if layers.master().is_some() { 9 } else { 5 });
    }
}
