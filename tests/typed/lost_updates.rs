//! `modify` on a type that has no version loses no other writer's change.

use futures::future::try_join_all;

use super::*;
use crate::conformance::on_stacks;
use crate::harness::{Master, Stack};

on_stacks!(concurrent_changes_all_count);
on_masters!([sqlite, postgres, mariadb]: a_stale_copy_is_not_written_back);

const SCHEMA: &str = "CREATE TABLE tally (id integer PRIMARY KEY, n integer NOT NULL)";

#[derive(Debug, Storable)]
struct Tally {
    #[nearcopy(key)]
    id: i32,
    n: i32,
}

async fn concurrent_changes_all_count(layers: Layers) {
    let Setting { database, _subject } = setting(layers, SCHEMA).await;
    let tallies = database.storage().await.unwrap();
    tallies.insert(&Tally { id: 1, n: 0 }).await.unwrap();

    let raise = |tally: &mut Tally| tally.n += 1;
    let tasks = (0..20).map(|task| {
        let (database, tallies) = (database.clone(), tallies.clone());
        tokio::spawn(async move {
            match task % 2 {
                0 => tallies.modify(1, raise).await,
                _ => {
                    database.retry(async move |tx| tallies.within(tx).modify(1, raise).await).await
                }
            }
        })
    });
    let seen = try_join_all(tasks).await.unwrap().into_iter().map(|tally| tally.unwrap().n);
    assert!(std::collections::BTreeSet::from_iter(seen).into_iter().eq(1..=20));

    let transaction = database.begin().await.unwrap();
    let within = tallies.within(&transaction);
    try_join_all((0..3).map(|_| within.modify(1, raise))).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(tallies.load(1).await.unwrap().n, 23);
}

async fn a_stale_copy_is_not_written_back(kind: Kind) {
    let master = Master::new(kind, &format!("{SCHEMA}; INSERT INTO tally VALUES (1, 1), (2, 1)"));
    let stack = Stack::new(&master).await;
    let tallies = Database::new(stack.0.clone()).storage::<Tally>().await.unwrap();
    master.sql("UPDATE tally SET n = 100; DELETE FROM tally WHERE id = 2");
    assert_eq!(tallies.load(1).await.unwrap().n, 1);

    tallies.modify(1, |tally| tally.n += 1).await.unwrap();
    assert_eq!(tallies.load(1).await.unwrap().n, 101);
    assert_eq!(super::kind(tallies.modify(2, |tally| tally.n += 1).await), ErrorKind::NotFound);
    assert!(tallies.try_load(2).await.unwrap().is_none(), "the copy is repaired");
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_still_wait_for_nobody() {
    #[derive(Debug, Default, Storable)]
    struct Page {
        #[nearcopy(key)]
        id: i32,
        edits: i32,
        #[nearcopy(counter)]
        hits: i32,
    }

    let Setting { database, _subject } = local().await;
    let pages = database.storage().await.unwrap();
    pages.insert(&Page::default()).await.unwrap();
    let transactions = [database.begin().await.unwrap(), database.begin().await.unwrap()];
    for transaction in &transactions {
        pages.within(transaction).modify(0, |page| page.hits += 1).await.unwrap();
    }
    for transaction in transactions {
        transaction.commit().await.unwrap();
    }

    let edit = |page: &mut Page| (page.edits, page.hits) = (page.edits + 1, page.hits + 1);
    let edits = (0..5).map(|_| database.retry(async |tx| pages.within(tx).modify(0, edit).await));
    try_join_all(edits).await.unwrap();
    let page = pages.load(0).await.unwrap();
    assert_eq!((page.edits, page.hits), (5, 7));
}
