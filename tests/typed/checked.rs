//! Filters, orders and keys that the compiler checks. `repo-derive/mistakes` has what it refuses.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy::typed::adapter::{InZone, Named};
use nearcopy::typed::{Condition, Select};
use nearcopy::{Decimal, Filter, Query, Value};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(constants_make_filters_and_orders, parameters_can_be_mixed);

async fn constants_make_filters_and_orders(layers: Layers) {
    let Shop { customers, purchases, _subject, .. } = shop(layers).await;
    customers.at(2).modify(|lee| (lee.active, lee.city) = (true, None)).await.unwrap();
    let found = async |condition| ids(purchases.filter(condition).fetch().await);
    let of = async |condition: Condition<Customer>| {
        found(Condition::related("customer", condition)).await
    };

    assert_eq!(found(Purchase::CENTS.lt(400).and(Purchase::CUSTOMER_ID.eq(1))).await, [2]);
    assert_eq!(found(!Purchase::CENTS.between(300, 500).or(Purchase::ID.gt(5))).await, [2]);
    assert_eq!(found(Purchase::ID.is_in(&[1, 3][..]).and(Purchase::ID.ne(1))).await, [3]);
    assert_eq!(of(Customer::ACTIVE.eq(true)).await, [3], "the adapter makes it Y");
    assert_eq!(of(Customer::CITY.eq("Oslo").and(Customer::CITY.is_not_null())).await, [1, 2]);
    assert_eq!(of(Customer::CITY.eq(None).and(Customer::CITY.is_null())).await, [3]);
    assert_eq!(of(Customer::EMAIL.starts_with("k").and(Customer::CITY.ilike("OS%"))).await, [1, 2]);

    let all = purchases.all();
    assert_eq!(ids(all.order_by([Purchase::CENTS]).fetch().await), [2, 3, 1]);
    assert_eq!(ids(all.sort_by(Purchase::CENTS).filter(Purchase::ID.ge(2)).fetch().await), [2, 3]);
    let terms = [Purchase::CUSTOMER_ID.ascending(), Purchase::CENTS.descending()];
    assert_eq!(ids(all.order_by(terms).fetch().await), [1, 2, 3]);
    let by_customer = Purchase::CUSTOMER_ID.descending().then(Purchase::CENTS);
    assert_eq!(ids(all.sort_by(by_customer).fetch().await), [3, 2, 1]);

    for (mistaken, cause) in [
        (Condition::related("custmer", Customer::ID.eq(1)), "did you mean \"customer\""),
        (Condition::related("customer", Purchase::ID.eq(1)), "does not lead to Purchase"),
    ] {
        assert!(purchases.filter(mistaken).count().await.unwrap_err().message().contains(cause));
    }
}

async fn parameters_can_be_mixed(layers: Layers) {
    let Shop { customers, purchases, _subject, .. } = shop(layers).await;
    let (city, wanted) = (String::from("Oslo"), vec![1_i64, 3]);
    let filter = "customer.city = ? & id in ? & cents > ?";
    assert_eq!(ids(purchases.query_with(filter, (&city, &wanted, 1)).unwrap().fetch().await), [1]);

    let prepared = purchases.all().and(Filter::parse(filter).unwrap());
    let bound = prepared.bind_with(("Lima",)).unwrap().bind_with(([2, 3], 0_usize)).unwrap();
    assert_eq!(ids(bound.fetch().await), [3]);
    assert_eq!(kind(prepared.bind_with((1, 2, 3, 4))), ErrorKind::Invalid);
    assert_eq!(customers.query("city = ?", [&city]).unwrap().one().await.unwrap().id, 1);

    let untyped = Query::parse("customer", "city != ?").unwrap().bind_with((None::<&str>,));
    assert_eq!(_subject.repository.count(&untyped.unwrap()).await.unwrap(), 2);
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
enum Size {
    Small,
    Large,
}

#[derive(Clone, Debug, PartialEq, Storable)]
#[nearcopy(embedded)]
struct Label {
    #[nearcopy(key)]
    name: String,
    #[nearcopy(key, with = Named)]
    size: Size,
}

#[derive(Debug, Storable)]
struct Shirt {
    #[nearcopy(flatten)]
    label: Label,
    stock: u16,
    weight: Option<f32>,
    price: Decimal,
    #[nearcopy(with = InZone("Europe/Oslo"))]
    made: jiff::Timestamp,
    tags: BTreeSet<String>,
    shops: BTreeMap<String, i16>,
}

#[tokio::test(flavor = "multi_thread")]
async fn values_take_the_type_and_the_adapter_of_their_field() {
    let Setting { database, _subject } = local().await;
    let shirts = database.storage().await.unwrap();
    let shirt = Shirt {
        label: Label { name: "polo".into(), size: Size::Large },
        stock: 3,
        weight: Some(0.1),
        price: "9.50".parse().unwrap(),
        made: "2024-07-01T10:00:00Z".parse().unwrap(),
        tags: ["blue".into()].into(),
        shops: [("Oslo".into(), 2)].into(),
    };
    shirts.insert(&shirt).await.unwrap();

    let is_found = async |select: Select<Shirt>| select.exists().await.unwrap();
    for condition in [
        Shirt::STOCK.eq(3),
        Shirt::WEIGHT.eq(0.1).and(Shirt::WEIGHT.lt(1)),
        Shirt::PRICE.lt(10).and(Shirt::PRICE.eq(&shirt.price)),
        Shirt::MADE.eq(shirt.made),
        Shirt::TAGS.contains("blue"),
        Shirt::SHOPS.has_key("Oslo").and(Shirt::SHOPS.has_value(2)),
        Condition::unchecked(Filter::column("size").eq("Large")),
    ] {
        assert!(is_found(shirts.filter(condition.clone())).await, "{condition:?}");
        assert!(!is_found(shirts.filter(!condition)).await);
    }
    assert!(is_found(shirts.query_with("weight = ?", (0.1_f32,)).unwrap()).await);

    let twice: jiff::Timestamp = "2024-10-27T01:30:00Z".parse().unwrap();
    let refusal = shirts.filter(Shirt::STOCK.eq(3).or(Shirt::MADE.lt(twice))).count().await;
    assert!(refusal.unwrap_err().message().contains("field made: 2024-10-27T02:30:00 comes twice"));

    assert_eq!(shirts.at(("polo", Size::Large)).load().await.unwrap().label, shirt.label);
    assert!(shirts.at((&shirt.label.name, Size::Small)).try_load().await.unwrap().is_none());
    assert!(shirts.at(("polo", Size::Large)).try_delete().await.unwrap());
}

/// Each of these compiled in the first release, by inference that a new `From` would upset.
#[test]
fn literals_are_inferred_as_they_were() {
    let half = 0.5;
    assert_eq!((Value::from(half), half.abs()), (Value::Float(0.5), 0.5));
    assert_eq!(Value::from(vec![1, 2]), Value::Bytes(vec![1, 2]));
    assert_eq!(Filter::all().and("a = ?".parse().unwrap()).bind([1]).unwrap(), {
        Filter::all().and(Filter::column("a").eq(1))
    });
}
