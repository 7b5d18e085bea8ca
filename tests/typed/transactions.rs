use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use nearcopy::{SqlConnectionCapability, sqlx};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(
    transactions_nest_and_see_their_own_writes,
    conflicts_are_retried_and_counters_have_none,
    a_transaction_commits_and_goes_on,
    retried_work_has_its_own_error_type
);

async fn transactions_nest_and_see_their_own_writes(layers: Layers) {
    let Shop { database, customers, purchases, _subject } = shop(layers).await;
    let mut outer = database.begin().await.unwrap();
    purchases.within(&outer).delete(1).await.unwrap();
    assert_eq!(
        customers.within(&outer).try_insert(&customer("kim@example.org", "Rome")).await.unwrap(),
        None
    );
    for (id, keep) in [(2, false), (3, true)] {
        let inner = outer.nested().await.unwrap();
        purchases.within(&inner).delete(id).await.unwrap();
        if keep {
            inner.commit().await.unwrap();
        }
    }
    assert_eq!(ids(purchases.within(&outer).all().fetch().await), [2]);
    assert_eq!(ids(purchases.all().fetch().await), [1, 2, 3]);
    outer.commit().await.unwrap();
    assert_eq!(ids(purchases.all().fetch().await), [2]);
}

async fn conflicts_are_retried_and_counters_have_none(layers: Layers) {
    let Shop { database, customers, _subject, .. } = shop(layers).await;
    let tasks = (0..4).map(|_| {
        let (database, customers) = (database.clone(), customers.clone());
        tokio::spawn(async move {
            let lengthen = |kim: &mut Customer| kim.email.push('!');
            database
                .retry(async move |transaction| {
                    customers.within(transaction).modify(1, lengthen).await
                })
                .await
                .unwrap();
        })
    });
    let visits = (0..8).map(async |_| {
        let transaction = database.begin().await.unwrap();
        customers.within(&transaction).add(2, Customer::VISITS, 3).await.unwrap();
        transaction.commit().await.unwrap();
    });
    futures::join!(futures::future::try_join_all(tasks), futures::future::join_all(visits))
        .0
        .unwrap();
    let (kim, lee) = (customers.load(1).await.unwrap(), customers.load(2).await.unwrap());
    assert_eq!(
        (&*kim.email, kim.version, lee.visits, lee.version),
        ("kim@example.org!!!!", 5, 24, 1)
    );
}

async fn a_transaction_commits_and_goes_on(layers: Layers) {
    let Shop { database, purchases, _subject, .. } = shop(layers).await;
    let told = Arc::new(AtomicU32::new(0));
    let count = told.clone();
    purchases.on_delete(move |_| _ = count.fetch_add(1, Relaxed));

    let mut transaction = database.begin().await.unwrap();
    let mut inner = transaction.nested().await.unwrap();
    purchases.within(&inner).delete(1).await.unwrap();
    inner.commit_and_continue().await.unwrap();
    purchases.within(&inner).delete(2).await.unwrap();
    drop(inner);
    transaction.commit_and_continue().await.unwrap();
    assert_eq!((ids(purchases.all().fetch().await), told.load(Relaxed)), (vec![2, 3], 1));

    purchases.modify(3, |purchase| purchase.cents = 1).await.expect("it holds no lock");
    purchases.within(&transaction).delete(2).await.unwrap();
    drop(transaction);
    assert_eq!((ids(purchases.all().fetch().await), told.load(Relaxed)), (vec![2, 3], 1));

    let mut failed = database.begin().await.unwrap();
    purchases.within(&failed).delete(2).await.unwrap();
    failed.untyped().await.unwrap().write(&nearcopy::Write::insert("purchase")).await.unwrap_err();
    failed.commit_and_continue().await.unwrap_err();
    assert_eq!(kind(purchases.within(&failed).delete(3).await), ErrorKind::Invalid);
    assert_eq!(kind(failed.commit().await), ErrorKind::Invalid);
    assert_eq!(ids(purchases.all().fetch().await), [2, 3]);
}

#[derive(Debug, PartialEq)]
enum Refusal {
    TooPoor,
    Store(ErrorKind),
}

impl From<nearcopy::Error> for Refusal {
    fn from(error: nearcopy::Error) -> Self {
        Self::Store(error.kind())
    }
}

async fn retried_work_has_its_own_error_type(layers: Layers) {
    let Shop { database, customers, purchases, _subject } = shop(layers).await;
    let stale = customers.load(1).await.unwrap();
    customers.modify(1, |kim| kim.active = true).await.unwrap();

    let attempts = AtomicU32::new(0);
    let outcome = database.retry_with(async |transaction| {
        purchases.within(transaction).delete(1).await?;
        if attempts.fetch_add(1, Relaxed) < 2 {
            customers.within(transaction).overwrite(&stale).await?;
        }
        // A conflict that the work gets over is no reason to run it again.
        customers.within(transaction).overwrite(&stale).await.unwrap_err();
        customers.within(transaction).load(1).await?;
        Err::<(), _>(Refusal::TooPoor)
    });
    assert_eq!((outcome.await, attempts.load(Relaxed)), (Err(Refusal::TooPoor), 3));

    type Boxed = Box<dyn std::error::Error + Send + Sync>;
    let spawned = tokio::spawn(async move {
        let delete = async move |tx: &nearcopy::Tx<'_>| Ok(purchases.within(tx).delete(1).await?);
        database.retry_with::<_, Boxed>(delete).await
    });
    spawned.await.unwrap().expect("the refused work was rolled back");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_lent_connection_is_the_transactions_own() {
    let shop = shop(Layers::Replicated(Kind::Sqlite)).await;
    let transaction = shop.database.begin().await.unwrap();
    shop.purchases.within(&transaction).delete(1).await.unwrap();
    let lender = transaction.capability::<dyn SqlConnectionCapability>().await.unwrap();
    let mut connection = lender.lend::<sqlx::SqliteConnection>().await.unwrap();
    assert_eq!(
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM purchase")
            .fetch_one(&mut *connection)
            .await
            .unwrap(),
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn open_transactions_add_to_one_counter_without_waiting() {
    let shop = shop(Layers::Local).await;
    let transactions = [shop.database.begin().await.unwrap(), shop.database.begin().await.unwrap()];
    for transaction in &transactions {
        assert_eq!(
            shop.customers.within(transaction).add(1, Customer::VISITS, 1).await.unwrap().visits,
            1
        );
    }
    for transaction in transactions {
        transaction.commit().await.unwrap();
    }
    assert_eq!(shop.customers.load(1).await.unwrap().visits, 2);
}
