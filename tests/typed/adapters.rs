use nearcopy::Record;
use nearcopy::typed::adapter::{Adapter, Charset, InZone, Json, Named};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(fields_of_many_types_come_back);

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
enum Mood {
    Calm,
    Cross,
}

fn even(number: &u16) -> Result<(), &'static str> {
    if number.is_multiple_of(2) { Ok(()) } else { Err("it is odd") }
}

const SIZES: &[&str] = &["s", "m"];

#[derive(Clone, Debug, PartialEq, Storable)]
struct Sundry {
    #[nearcopy(key)]
    id: uuid::Uuid,
    #[nearcopy(check = even)]
    pairs: u16,
    #[nearcopy(range = 0.0..1.0, none_of = [0])]
    share: f64,
    #[nearcopy(one_of = SIZES, none_of = [])]
    size: String,
    #[nearcopy(one_of = [4.25, 5.0], none_of = [5])]
    price: rust_decimal::Decimal,
    born: chrono::NaiveDate,
    seen: time::Date,
    #[nearcopy(with = InZone("Europe/Oslo"))]
    opened: jiff::Timestamp,
    #[nearcopy(with = Named)]
    mood: Option<Mood>,
    #[nearcopy(with = Json)]
    moods: Vec<Mood>,
}

fn sundry() -> Sundry {
    Sundry {
        id: uuid::Uuid::from_u128(7),
        pairs: 2,
        share: 0.25,
        size: "m".into(),
        price: "4.25".parse().unwrap(),
        born: "2024-02-29".parse().unwrap(),
        seen: time::Date::from_ordinal_date(2024, 60).unwrap(),
        opened: "2024-07-01T10:00:00Z".parse().unwrap(),
        mood: Some(Mood::Calm),
        moods: vec![Mood::Cross],
    }
}

async fn fields_of_many_types_come_back(layers: Layers) {
    let (uuid, timestamp) = if layers.master().is_some_and(Kind::is_postgres) {
        ("uuid", "timestamp")
    } else {
        ("char(36)", "datetime")
    };
    let schema = format!(
        "CREATE TABLE sundry (id {uuid} PRIMARY KEY, pairs integer NOT NULL, share double precision NOT NULL, size text NOT NULL,
        price decimal(6, 2) NOT NULL, born date NOT NULL, seen date NOT NULL, opened {timestamp} NOT NULL, mood text, moods json NOT NULL)"
    );
    let subject = Subject::new(layers, &schema, Vec::new()).await;
    let storage = Database::new(subject.repository.clone()).storage().await.unwrap();
    assert_eq!(storage.insert(&sundry()).await.unwrap(), sundry());
    assert_eq!(storage.load(sundry().id).await.unwrap(), sundry());
    assert_eq!(
        storage
            .query("born = ? & mood = ?", [nearcopy::Value::from(sundry().born), "Calm".into()])
            .unwrap()
            .count()
            .await
            .unwrap(),
        1
    );
}

#[test]
fn what_breaks_a_constraint_or_cannot_be_stored_is_refused() {
    let twice = "2024-10-27T01:30:00Z".parse().unwrap();
    for (broken, cause) in [
        (Sundry { pairs: 1, ..sundry() }, "field pairs: it is odd"),
        (Sundry { share: f64::NAN, ..sundry() }, "field share"),
        (Sundry { share: 0.0, ..sundry() }, "0 is not allowed"),
        (Sundry { price: 4.into(), ..sundry() }, "4 is none of [4.25, 5.0]"),
        (Sundry { price: "5.00".parse().unwrap(), ..sundry() }, "5.00 is not allowed"),
        (Sundry { size: "xl".into(), ..sundry() }, "field size"),
        (Sundry { opened: twice, ..sundry() }, "comes twice in Europe/Oslo"),
    ] {
        assert!(Record::new(&broken).unwrap_err().to_string().contains(cause), "{cause}");
    }
    assert_eq!(Sundry::OPENED.value(&sundry().opened).unwrap().to_string(), "2024-07-01T12:00:00");
    assert!(
        Flag::TRUE_FALSE.load(&"y".into()).is_err()
            && Flag::TRUE_FALSE.lenient().load(&"y".into()).unwrap()
    );
    assert_eq!(Charset("windows-1252").store(&"\u{20ac}".into()).unwrap(), vec![0x80].into());
    assert!(Charset("windows-1252").store(&"\u{3042}".into()).is_err());
}
