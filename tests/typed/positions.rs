//! Lists and cursors.

use super::*;
use crate::conformance::on_stacks;

on_stacks!(a_query_is_a_list, a_cursor_steps_both_ways_and_writes);

fn id(purchase: Result<Option<Purchase>>) -> Option<i64> {
    purchase.unwrap().map(|purchase| purchase.id)
}

async fn a_query_is_a_list(layers: Layers) {
    let Shop { purchases, _subject, .. } = shop(layers).await;
    purchases.insert(&purchase(2, 200)).await.unwrap();
    let by_price = purchases.all().sort_by(Purchase::CENTS);
    let list = by_price.list();
    assert_eq!(ids(list.rows().fetch().await), [2, 4, 3, 1]);
    assert_eq!(
        [list.get(1).await, list.get(4).await, list.get(u64::MAX).await].map(id),
        [Some(4), None, None]
    );

    let middle = list.range(1..3);
    assert_eq!((middle.len().await.unwrap(), id(middle.get(1).await)), (2, Some(3)));
    assert!(middle.range(2..).is_empty().await.unwrap() && middle.get(2).await.unwrap().is_none());
    assert_eq!(
        [middle.position(3).await.unwrap(), middle.position(1).await.unwrap()],
        [Some(1), None]
    );

    let skipping = by_price.offset(1);
    let rest = skipping.after(skipping.page(1).await.unwrap().1.unwrap());
    assert_eq!([rest.list().get(0).await, rest.list().get(1).await].map(id), [Some(3), Some(1)]);
    let tail = list.range(1..).rows();
    assert_eq!(ids(tail.after(tail.page(1).await.unwrap().1.unwrap()).fetch().await), [3, 1]);

    assert_eq!(middle.remove(0).await.unwrap().id, 4);
    assert_eq!(list.modify(0, |purchase| purchase.cents = 400).await.unwrap().id, 2);
    assert_eq!(kind(list.remove(3).await), ErrorKind::NotFound);
    assert_eq!(ids(list.rows().fetch().await), [3, 2, 1]);
}

async fn a_cursor_steps_both_ways_and_writes(layers: Layers) {
    let Shop { database, customers, purchases, _subject } = shop(layers).await;
    customers.insert(&Customer { city: None, ..customer("may@example.org", "") }).await.unwrap();
    purchases.insert(&purchase(3, 100)).await.unwrap();

    // With ties and a null, and through a join.
    let by_city = purchases.all().order_by(["customer.city"]);
    let mut cursor = by_city.cursor();
    for expected in [Some(3), Some(1), Some(2), Some(4), None, None] {
        assert_eq!(id(cursor.next().await), expected);
    }
    for expected in [Some(4), Some(2), Some(1), Some(3), None, None] {
        assert_eq!(id(cursor.previous().await), expected);
    }
    assert_eq!(kind(cursor.delete().await), ErrorKind::Invalid);
    assert_eq!(
        [cursor.next().await, cursor.last().await, cursor.first().await].map(id),
        [3, 4, 3].map(Some)
    );
    assert_eq!(kind(by_city.limit(2).cursor().next().await), ErrorKind::Invalid);

    let transaction = database.begin().await.unwrap();
    let mut cursor = purchases.within(&transaction).map_by(&["cents"]).unwrap().rows().cursor();
    assert_eq!(id(cursor.seek(Purchase::CENTS.ge(200)).await), Some(3));
    cursor.delete().await.unwrap();
    assert_eq!([cursor.current(), cursor.previous().await].map(id), [None, Some(4)]);
    cursor.modify(|purchase| purchase.cents = 0).await.unwrap();
    assert_eq!(cursor.current().unwrap().unwrap().cents, 0);
    assert_eq!([cursor.next().await, cursor.next().await].map(id), [Some(1), None]);
    transaction.commit().await.unwrap();
    assert_eq!(ids(purchases.all().sort_by(Purchase::CENTS).fetch().await), [4, 2, 1]);

    let mut cursor = customers.all().cursor();
    cursor.next().await.unwrap();
    customers.modify(1, |kim| kim.active = true).await.unwrap();
    assert_eq!(kind(cursor.modify(|kim| kim.city = None).await), ErrorKind::VersionConflict);
    assert_eq!(kind(cursor.delete().await), ErrorKind::VersionConflict);
}
