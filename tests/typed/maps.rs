use std::ops::Bound::{Excluded, Unbounded};

use futures::TryStreamExt;
use nearcopy::Key;

use super::*;
use crate::conformance::on_stacks;

on_stacks!(a_table_is_a_sorted_map);

async fn a_table_is_a_sorted_map(layers: Layers) {
    let Shop { purchases, _subject, .. } = shop(layers).await;
    let map = purchases.map();
    assert_eq!(map.append(&Purchase { id: 1, ..purchase(2, 100) }).await.unwrap().id, 4);
    assert_eq!(map.insert(&Purchase { id: 9, ..purchase(2, 1) }).await.unwrap(), None);
    assert_eq!(
        map.insert(&Purchase { id: 9, ..purchase(2, 900) }).await.unwrap().unwrap().cents,
        1
    );
    assert_eq!(
        (map.get(9).await.unwrap().unwrap().cents, map.contains(8).await.unwrap()),
        (900, false)
    );
    assert_eq!(
        ids(purchases
            .map()
            .range((Excluded(2), Unbounded))
            .range(..=4)
            .reversed()
            .rows()
            .fetch()
            .await),
        [4, 3]
    );
    assert_eq!(
        kind(purchases.map().range(..5).insert(&Purchase { id: 7, ..purchase(1, 1) }).await),
        ErrorKind::Invalid
    );
    assert_eq!(kind(purchases.map().read_only().remove(1).await), ErrorKind::Forbidden);

    let by_price = purchases.map_by(&["cents"]).unwrap().range(100..900);
    let keys: Vec<_> = by_price.keys().await.unwrap().try_collect().await.unwrap();
    assert_eq!(keys, [100, 100, 300, 500].map(Key::from));
    assert_eq!(
        [by_price.first().await, by_price.last().await].map(|end| end.unwrap().unwrap().id),
        [2, 1]
    );
    assert_eq!(ids(by_price.duplicates(100).unwrap().fetch().await), [2, 4]);
    assert_eq!(kind(by_price.insert(&purchase(1, 200)).await), ErrorKind::Unsupported);
    assert_eq!([by_price.remove(100).await.unwrap(), by_price.remove(900).await.unwrap()], [2, 0]);
    assert_eq!(ids(map.values().await.unwrap().try_collect().await), [1, 3, 9]);
}
