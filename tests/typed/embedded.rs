//! Fields that are not one plain column: skipped ones, optional structs, and lists of structs.

use nearcopy::Record;

use super::*;
use crate::conformance::on_stacks;

on_stacks!(they_come_back);

#[derive(Clone, Debug, Default, PartialEq, Storable)]
#[nearcopy(embedded)]
struct Address {
    #[nearcopy(length = 1.., index)]
    city: String,
    floor: Option<i32>,
}

#[derive(Clone, Debug, Default, PartialEq, Storable)]
#[nearcopy(embedded)]
struct Line {
    #[nearcopy(one_of = [1, 6, 12])]
    quantity: u16,
    #[nearcopy(none_of = [0.0])]
    weight: f32,
    #[nearcopy(with = Flag::YES_NO)]
    is_gift: bool,
    due: Option<jiff::Timestamp>,
    #[nearcopy(nested)]
    to: Option<Address>,
    #[nearcopy(nested)]
    parts: Vec<Line>,
}

#[derive(Clone, Debug, Default, PartialEq, Storable)]
struct Parcel {
    #[nearcopy(key)]
    id: i32,
    #[nearcopy(nested)]
    to: Option<Address>,
    #[nearcopy(nested, column = "items", length = ..3)]
    lines: Vec<Line>,
    #[nearcopy(nested)]
    returns: Option<Vec<Line>>,
    #[nearcopy(skip)]
    handle: Option<std::time::Instant>,
    #[nearcopy(skip, default = 7)]
    tries: u8,
}

fn line(quantity: u16) -> Line {
    Line { quantity, weight: 0.1, ..Line::default() }
}

fn address(city: &str) -> Option<Address> {
    Some(Address { city: city.into(), floor: None })
}

async fn they_come_back(layers: Layers) {
    let schema = "CREATE TABLE parcel (id integer PRIMARY KEY, to_city WORDS, to_floor integer,
        items json NOT NULL, returns text)";
    let Setting { database, _subject } = setting(layers, schema).await;
    let parcels = database.storage().await.unwrap();

    let due = "2024-01-31T12:00:00.5Z".parse().ok();
    let lines = vec![Line { due, to: address("\"Å\""), parts: vec![line(6)], ..line(1) }, line(12)];
    let full = Parcel { id: 1, to: address("Oslo"), lines, tries: 7, ..Parcel::default() };
    let given = Parcel { handle: Some(std::time::Instant::now()), tries: 0, ..full.clone() };
    assert_eq!(parcels.insert(&given).await.unwrap(), full);
    parcels.insert(&Parcel { id: 2, ..Parcel::default() }).await.unwrap();
    assert_eq!(parcels.query("to_city = ?", ["Oslo"]).unwrap().one().await.unwrap(), full);
    assert_eq!(parcels.load(2).await.unwrap().to, None);

    let send_back = |it: &mut Parcel| (it.to, it.returns) = (None, Some(it.lines.split_off(1)));
    parcels.modify(1, send_back).await.unwrap();
    let changed = parcels.load(1).await.unwrap();
    assert_eq!((changed.to, changed.lines.len(), changed.returns), (None, 1, Some(vec![line(12)])));
}

#[test]
fn constraints_hold_inside_them() {
    let with = |lines| Parcel { lines, ..Parcel::default() };
    for (broken, cause) in [
        (Parcel { to: address(""), ..Parcel::default() }, "field to_city: its length"),
        (
            with(vec![line(1), line(2)]),
            "field lines: item 1: field quantity: 2 is none of [1, 6, 12]",
        ),
        (with(vec![Line { weight: 0.0, ..line(1) }]), "field weight: 0 is not allowed"),
        (with(vec![Line { parts: vec![line(3)], ..line(1) }]), "field parts: item 0"),
        (with(vec![line(1); 3]), "field lines: its length, 3,"),
    ] {
        let refusal = Record::new(&broken).unwrap_err();
        assert!(refusal.message().contains(cause), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_they_could_not_keep_is_refused() {
    #[derive(Debug, Storable)]
    #[nearcopy(embedded)]
    struct Hint {
        text: Option<String>,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(key(id))]
    struct Hinted {
        id: i32,
        #[nearcopy(nested)]
        hint: Option<Hint>,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(key(id))]
    struct Optional {
        id: i32,
        #[nearcopy(nested)]
        purchase: Option<Purchase>,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(key(id))]
    struct Listed {
        id: i32,
        #[nearcopy(nested)]
        addresses: Vec<Address>,
        #[nearcopy(nested)]
        customers: Vec<Customer>,
    }

    let refusal = Record::new(&Hinted { id: 1, hint: Some(Hint { text: None }) }).unwrap_err();
    assert!(refusal.message().contains("would be read back as None"), "{refusal}");

    let Setting { database, _subject } = local().await;
    let optional = database.storage::<Optional>().await.unwrap_err();
    assert!(optional.message().contains("Purchase cannot be optional"), "{optional}");
    let listed = database.storage::<Listed>().await.unwrap_err();
    assert!(listed.message().contains("Customer cannot be in a list"), "{listed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn they_can_gain_fields_and_lose_none_unnoticed() {
    let Setting { _subject: subject, .. } = local().await;
    macro_rules! build {
        ($($(#[$option:meta])? $field:ident),+) => {{
            #[derive(Debug, Default, Storable)]
            #[nearcopy(embedded)]
            struct Point { $($(#[$option])? $field: i32),+ }

            #[derive(Debug, Storable)]
            #[nearcopy(key(id))]
            struct Shape {
                id: i32,
                #[nearcopy(nested)]
                centre: Option<Point>,
                #[nearcopy(nested)]
                corners: Vec<Point>,
            }

            async {
                let shapes = Database::new(subject.repository.clone()).storage().await?;
                let corners = vec![Point::default()];
                shapes.try_insert(&Shape { id: 1, centre: Some(Point::default()), corners }).await?;
                shapes.try_insert(&Shape { id: 2, centre: None, corners: Vec::new() }).await?;
                Result::<_>::Ok(format!("{:?}", shapes.all().fetch().await?))
            }
            .await
        }};
    }

    build!(x, y).unwrap();
    let gained = build!(
        x,
        y,
        #[nearcopy(default = 3)]
        z
    )
    .unwrap();
    assert!(gained.matches("z: 3").count() == 2 && gained.contains("centre: None"), "{gained}");
    assert!(build!(x).unwrap_err().message().contains("field corners cannot hold"));
    assert!(build!(x, y, w).unwrap_err().message().contains("cannot hold"));
}
