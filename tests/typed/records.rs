use nearcopy::Record;
use nearcopy::typed::{FieldState, Subset};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(rows_are_written_and_read, queries_follow_joins, each_surprise_has_its_other_way);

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

async fn each_surprise_has_its_other_way(layers: Layers) {
    let Shop { customers, _subject, .. } = shop(layers).await;
    let numbered = |email| Customer { id: 50, ..customer(email, "Rome") };
    assert_eq!(customers.insert(&numbered("a@example.org")).await.unwrap().id, 3);
    let unnumbered = customer("b@example.org", "Rome");
    assert_eq!(customers.insert_explicit(&unnumbered).await.unwrap().id, 4);
    assert_eq!(customers.insert_explicit(&numbered("c@example.org")).await.unwrap().id, 50);

    let edited = Customer { city: None, active: true, ..customers.load(1).await.unwrap() };
    customers.update(&mut Record::loaded(&edited).unwrap()).await.unwrap();
    assert!(!customers.load(1).await.unwrap().active);
    let edited = Customer { version: customers.load(1).await.unwrap().version, ..edited };
    customers.add(1, Customer::VISITS, 7).await.unwrap();
    let stored = customers.overwrite(&edited).await.unwrap();
    assert_eq!(stored, Customer { visits: 7, version: edited.version + 1, ..edited.clone() });
    assert_eq!(kind(customers.overwrite(&edited).await), ErrorKind::VersionConflict);
    let invalid = Customer { email: "x".into(), ..stored.clone() };
    assert_eq!(kind(customers.overwrite(&invalid).await), ErrorKind::Constraint);

    let map = customers.map();
    let deleted = Customer { id: 60, email: "d@example.org".into(), ..edited.clone() };
    for stale in [&edited, &Customer { version: 0, ..stored.clone() }, &deleted] {
        assert_eq!(kind(map.insert_checked(stale).await), ErrorKind::VersionConflict);
    }
    assert_eq!(map.insert_checked(&Customer { version: 0, ..deleted }).await.unwrap(), None);
    let replaced = map.insert_checked(&Customer { visits: 1, ..stored.clone() }).await.unwrap();
    assert_eq!(replaced, Some(stored));
    assert_eq!(map.insert(&edited).await.unwrap().unwrap().visits, 1, "it takes any version");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mark_decides_whether_a_field_is_sent() {
    let Shop { customers, purchases, _subject, .. } = shop(Layers::Local).await;
    let mut record = purchases.track(1).await.unwrap();
    purchases.modify(1, |purchase| purchase.cents = 1).await.unwrap();
    record.mark_dirty(Purchase::CENTS).unwrap().set(Purchase::CUSTOMER_ID, 2).unwrap();
    record.mark_clean(Purchase::CUSTOMER_ID).unwrap();
    assert_eq!(record.get(Purchase::CUSTOMER_ID).unwrap(), Some(2));
    purchases.update(&mut record).await.unwrap();
    assert_eq!(record.value().unwrap(), Purchase { id: 1, ..purchase(1, 500) });

    record.mark_all_dirty().unwrap();
    assert_eq!(record.state("cents").unwrap(), FieldState::Dirty);
    assert_eq!(record.mark_all_clean().state("cents").unwrap(), FieldState::Clean);
    assert_eq!(kind(record.mark_dirty(Purchase::SCAN)), ErrorKind::Invalid);
    assert_eq!(kind(Record::default().mark_dirty(Purchase::CENTS)), ErrorKind::Invalid);

    let mut kim = customers.track(1).await.unwrap();
    customers.add(1, Customer::VISITS, 7).await.unwrap();
    customers.update(kim.mark_dirty(Customer::VISITS).unwrap()).await.unwrap();
    assert_eq!(customers.load(1).await.unwrap().visits, 0);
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
