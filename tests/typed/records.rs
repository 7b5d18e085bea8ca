use nearcopy::Record;
use nearcopy::typed::{FieldState, Subset};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(rows_are_written_and_read, queries_follow_joins);

async fn rows_are_written_and_read(layers: Layers) {
    let Shop { customers, purchases, _subject, .. } = shop(layers).await;
    let kim = customers.load_by(&["email"], "kim@example.org").await.unwrap();
    assert_eq!(kim, Customer { id: 1, version: 1, ..customer("kim@example.org", "Oslo") });
    assert_eq!(customers.try_insert(&kim).await.unwrap(), None);
    assert_eq!(kind(customers.insert(&kim).await), ErrorKind::DuplicateKey);
    assert_eq!(kind(customers.load_by(&["city"], "Oslo").await), ErrorKind::Invalid);

    let (mut record, mut stale) =
        (customers.track(1).await.unwrap(), customers.track(1).await.unwrap());
    record.edit(|kim| kim.active = true).unwrap();
    customers.update(&mut record).await.unwrap();
    assert_eq!(
        (record.get(Customer::VERSION).unwrap(), record.state("active").unwrap()),
        (Some(2), FieldState::Clean)
    );
    stale.set(Customer::CITY, None).unwrap();
    assert_eq!(kind(customers.update(&mut stale).await), ErrorKind::VersionConflict);
    customers.reload(&mut stale).await.unwrap();
    assert_eq!(stale, record);

    let mut blind = Record::with_key(3).unwrap();
    purchases.update(blind.set(Purchase::CENTS, 7).unwrap()).await.unwrap();
    assert_eq!(blind.value().unwrap(), Purchase { id: 3, ..purchase(2, 7) });
    assert_eq!(kind(purchases.insert(&purchase(1, -1)).await), ErrorKind::Constraint);
    assert_eq!(kind(purchases.insert(&purchase(9, 1)).await), ErrorKind::Constraint);

    assert_eq!(
        [customers.try_delete(2).await.unwrap(), customers.try_delete(2).await.unwrap()],
        [true, false]
    );
    assert_eq!(purchases.try_load(3).await.unwrap(), None);
    assert!(
        !purchases.try_update(&mut blind).await.unwrap()
            && !purchases.try_reload(&mut blind).await.unwrap()
    );
    let missing = purchases.load(3).await.unwrap_err();
    assert_eq!(
        (missing.table(), missing.key(), missing.is_retryable()),
        (Some("purchase"), Some(&3.into()), false)
    );
}

async fn queries_follow_joins(layers: Layers) {
    let Shop { database, customers, purchases, _subject } = shop(layers).await;
    let from_oslo = purchases.query("customer.city = ?", ["Oslo"]).unwrap().order_by(["cents"]);
    assert_eq!(ids(from_oslo.fetch().await), [2, 1]);
    assert_eq!(
        ids(from_oslo.after(from_oslo.page(1).await.unwrap().1.unwrap()).fetch().await),
        [1]
    );
    let lee = from_oslo.not().one().await.unwrap().customer(&database).await.unwrap().unwrap();
    assert_eq!(ids(lee.purchases(&database).unwrap().fetch().await), [3]);
    assert_eq!(customers.query("purchases(cents > ?)", [400]).unwrap().one().await.unwrap().id, 1);
    assert_eq!(futures::StreamExt::count(customers.referrers(1).await.unwrap()).await, 2);
    assert_eq!(kind(from_oslo.delete_one().await), ErrorKind::Ambiguous);
    assert_eq!(
        (from_oslo.delete_all().await.unwrap(), purchases.all().count().await.unwrap()),
        (2, 1)
    );
}

#[test]
fn a_record_tracks_copies_and_keeps_its_state() {
    let stored = Customer { id: 1, version: 4, ..customer("kim@example.org", "Oslo") };
    let mut record = Record::loaded(&stored).unwrap();
    record.set_named("visits", 2).unwrap();
    assert_eq!(kind(record.set(Customer::ID, 2)), ErrorKind::Invalid);
    assert_eq!(kind(record.set(Customer::EMAIL, "x")), ErrorKind::Constraint);
    assert_eq!(
        kind(record.edit(|kim| (kim.active, kim.city) = (true, Some("nowhere".into())))),
        ErrorKind::Constraint
    );
    assert_eq!(record.value().unwrap(), Customer { visits: 2, ..stored.clone() });
    assert_eq!(
        serde_json::from_str::<Record<Customer>>(&serde_json::to_string(&record).unwrap()).unwrap(),
        record
    );

    let dirty = |mut target: Record<Customer>, subset| {
        record.copy_to(&mut target, subset).unwrap();
        Vec::from_iter(
            ["id", "email", "visits", "version"]
                .into_iter()
                .filter(|field| target.state(field).unwrap() == FieldState::Dirty),
        )
        .join(" ")
    };
    let copied = [Subset::All, Subset::Key, Subset::Version, Subset::Dirty]
        .map(|subset| dirty(Record::default(), subset));
    assert_eq!(copied, ["id email visits version", "id", "version", "visits"]);
    assert_eq!(dirty(Record::loaded(&stored).unwrap(), Subset::Unequal), "visits");
    assert_eq!(Record::<Customer>::default().state("city").unwrap(), FieldState::Unset);
}
