use nearcopy::*;

use super::{Layers, ids, kind, library, on_stacks, value};

on_stacks!(transactions_are_atomic_and_nest, snapshots_hold_still, locking_reads_lose_no_update);

async fn transactions_are_atomic_and_nest(layers: Layers) {
    let subject = library(layers).await;
    let (repository, books, add) =
        (&*subject.repository, Query::new("book").order_by(["-id"]), |id: i32| {
            Write::insert("book").set("id", id)
        });
    let dropped = repository.begin(TransactionOptions::default()).await.unwrap();
    dropped.write(&add(5)).await.unwrap();
    dropped.delete_keys("book", &[2.into(), (2, 2).into()]).await.unwrap_err();
    assert_eq!(
        value(&*dropped, "book", 2, "id").await,
        Some(2.into()),
        "a refused call changes nothing"
    );
    drop(dropped);

    let transaction = repository
        .begin(TransactionOptions::default().isolation(Isolation::ReadUncommitted))
        .await
        .unwrap();
    transaction.write(&add(6)).await.unwrap();
    transaction.write(&Write::delete("book", 1)).await.unwrap();
    transaction.savepoint().await.unwrap();
    transaction.write(&add(7)).await.unwrap();
    transaction.savepoint().await.unwrap();
    transaction.write(&Write::update("book", 6).set("pages", 1)).await.unwrap();
    assert_eq!(kind(transaction.write(&add(7)).await), ErrorKind::DuplicateKey);
    transaction.end_savepoint(false).await.unwrap();
    transaction.end_savepoint(true).await.unwrap();
    assert_eq!(ids(&books, &*transaction).await, [7, 6, 4, 3, 2]);
    assert_eq!(ids(&books, repository).await, [4, 3, 2, 1]);
    transaction.commit().await.unwrap();
    assert_eq!(ids(&books, repository).await, [7, 6, 4, 3, 2]);
    assert_eq!(value(repository, "book", 6, "pages").await, Some(100.into()));

    let failed = repository.begin(TransactionOptions::default()).await.unwrap();
    failed.write(&add(8)).await.unwrap();
    failed.write(&add(8)).await.unwrap_err();
    failed.commit().await.unwrap_err();
    assert_eq!(value(repository, "book", 8, "id").await, None);
}

async fn snapshots_hold_still(layers: Layers) {
    let subject = library(layers).await;
    let snapshot = subject.repository.begin(TransactionOptions::read_only()).await.unwrap();
    assert_eq!(value(&*snapshot, "book", 1, "pages").await, Some(300.into()));
    subject.repository.write(&Write::delete("book", 3)).await.unwrap();
    assert_eq!(ids(&Query::new("book"), &*snapshot).await, [1, 2, 3, 4]);
    assert_eq!(kind(snapshot.write(&Write::delete("book", 1)).await), ErrorKind::Invalid);
}

async fn locking_reads_lose_no_update(layers: Layers) {
    let subject = library(layers).await;
    let add_one = async |_| {
        let transaction = subject.repository.begin(TransactionOptions::default()).await.unwrap();
        let book = Query::new("book")
            .and(Filter::column("id").eq(3))
            .for_update()
            .one(&*transaction)
            .await
            .unwrap();
        transaction
            .write(
                &Write::update("book", 3)
                    .set("pages", book.get("pages").unwrap().as_i64().unwrap() + 1),
            )
            .await
            .unwrap();
        transaction.commit().await.unwrap();
    };
    futures::future::join_all((0..12).map(add_one)).await;
    assert_eq!(value(&*subject.repository, "book", 3, "pages").await, Some(62.into()));
}
