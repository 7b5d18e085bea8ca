use nearcopy::{SqlConnectionCapability, sqlx};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(
    transactions_nest_and_see_their_own_writes,
    conflicts_are_retried_and_counters_have_none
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
