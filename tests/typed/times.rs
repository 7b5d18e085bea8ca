//! On SQLite, times compare as times, however they are spelled.

use futures::TryStreamExt;
use jiff::{Timestamp, ToSpan};
use nearcopy::{Aggregate, Filter, Value};

use super::*;

/// In the order of time, which is that of the ids. 6 and 7 are one instant.
const SPELLINGS: [&str; 11] = [
    "'2024-01-31'",
    "'2024-02-01 00:30:00+13:00'",
    "1706702399",
    "'2024-01-31T12:00:00Z'",
    "'2024-01-31 12:00:00.000001'",
    "'2024-01-31T12:00:00.5Z'",
    "'2024-01-31 12:00:00.500000999'",
    "1706702400.75",
    "'2024-01-30T23:01-13:00'",
    "julianday('2024-01-31 12:01:00.125')",
    "'2024-03-01 00:00'",
];

#[derive(Debug, Storable)]
struct Event {
    #[nearcopy(key)]
    id: i64,
    #[nearcopy(column = "happened", index)]
    at: Timestamp,
}

#[derive(Debug, Storable)]
struct Alarm {
    #[nearcopy(key, references = Event, join = event)]
    event_id: i64,
}

#[derive(Debug, Storable)]
struct Reading {
    #[nearcopy(key)]
    at: jiff::civil::DateTime,
    level: i64,
}

async fn on_each_stack(test: impl AsyncFn(&Database)) {
    let rows = SPELLINGS.iter().zip(1..).map(|(at, id)| format!("({id}, {at})"));
    let schema = format!(
        "CREATE TABLE event (id integer PRIMARY KEY, happened datetime NOT NULL);
        CREATE TABLE alarm (event_id integer PRIMARY KEY REFERENCES event (id));
        CREATE TABLE reading (at datetime NOT NULL PRIMARY KEY, level integer NOT NULL);
        INSERT INTO event VALUES {}; INSERT INTO alarm SELECT id FROM event;
        INSERT INTO reading SELECT happened, id FROM event WHERE id != 7",
        Vec::from_iter(rows).join(", ")
    );
    for layers in [Layers::Sql(Kind::Sqlite), Layers::Replicated(Kind::Sqlite)] {
        let Setting { database, _subject } = setting(layers, &schema).await;
        test(&database).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_agree_with_the_loaded_times() {
    on_each_stack(async |database| {
        let events = database.storage::<Event>().await.unwrap();
        let alarms = database.storage::<Alarm>().await.unwrap();
        let all = events.all().fetch().await.unwrap();
        assert!(all.is_sorted_by_key(|event| event.at) && all[5].at == all[6].at, "{all:?}");
        assert_eq!(all[9].at.to_string(), "2024-01-31T12:01:00.125Z");

        type Test = fn(&Timestamp, &Timestamp) -> bool;
        let tests: [(_, Test); 6] = [
            ("<", PartialOrd::lt),
            ("<=", PartialOrd::le),
            ("=", PartialEq::eq),
            ("!=", PartialEq::ne),
            (">=", PartialOrd::ge),
            (">", PartialOrd::gt),
        ];
        for bound in all.iter().flat_map(|event| [event.at, event.at + 1.microsecond()]) {
            for (symbol, holds) in tests {
                let expected = all.iter().filter(|event| holds(&event.at, &bound));
                let expected = Vec::from_iter(expected.map(|event| event.id));
                let query = events.query(&format!("at {symbol} ?"), [bound]).unwrap();
                let found = query.fetch().await.unwrap();
                assert!(found.iter().map(|event| &event.id).eq(&expected), "{symbol} {bound}");

                let others = query.not().count().await.unwrap() as usize;
                let joined = alarms.query(&format!("event.at {symbol} ?"), [bound]).unwrap();
                let joined = joined.count().await.unwrap() as usize;
                assert_eq!((all.len() - others, joined), (expected.len(), expected.len()));
            }
        }
        let listed = events.all().and(Filter::column("at").is_in([all[1].at, all[5].at]));
        assert_eq!(listed.count().await.unwrap(), 3);
        assert_eq!(
            kind(events.query("at < ?", ["soon"]).unwrap().count().await),
            ErrorKind::Invalid
        );
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn orders_pages_and_extremes_go_by_time() {
    on_each_stack(async |database| {
        let events = database.storage::<Event>().await.unwrap();
        let (mut latest_first, mut ids) = (events.all().order_by(["-at"]), Vec::new());
        loop {
            let (page, next) = latest_first.page(2).await.unwrap();
            ids.extend(page.iter().map(|event| event.id));
            let Some(next) = next else { break };
            latest_first = latest_first.after(next);
        }
        assert_eq!(ids, [11, 10, 9, 8, 6, 7, 5, 4, 3, 2, 1]);

        let alarms = database.storage::<Alarm>().await.unwrap().all().order_by(["event.at"]);
        assert!(alarms.fetch().await.unwrap().iter().map(|alarm| alarm.event_id).eq(1..=11));

        let early = events.query("id < ?", [5]).unwrap().untyped().clone();
        let latest = Aggregate::new(early).value("latest", "max(at)");
        let latest = database.repository().aggregate(&latest).await.unwrap().try_next().await;
        assert_eq!(latest.unwrap().unwrap().values(), [Value::from("2024-01-31T12:00:00Z")]);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_is_a_key_in_any_spelling() {
    on_each_stack(async |database| {
        let readings = database.storage::<Reading>().await.unwrap();
        let all = readings.all().fetch().await.unwrap();
        assert!(all.len() == 10 && all.is_sorted_by_key(|reading| reading.level), "{all:?}");
        for Reading { at, level } in &all {
            assert!(readings.try_insert(&Reading { at: *at, level: 0 }).await.unwrap().is_none());
            readings.modify(*at, |reading| reading.level += 100).await.unwrap();
            assert_eq!(readings.load(*at).await.unwrap().level, level + 100);
        }

        readings.delete(all[0].at).await.unwrap();
        readings.on_delete(drop);
        assert_eq!(readings.all().delete_all().await.unwrap(), 9);
        assert!(!readings.all().exists().await.unwrap());
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_still_narrows_a_range() {
    let schema = "CREATE TABLE event (id integer PRIMARY KEY, happened text NOT NULL)";
    let Setting { database, _subject } = setting(Layers::Replicated(Kind::Sqlite), schema).await;
    let events = database.storage::<Event>().await.unwrap();
    for symbol in ["<", "=", ">"] {
        let query = events.query(&format!("at {symbol} ?"), [Timestamp::UNIX_EPOCH]).unwrap();
        let plan = query.explain().await.unwrap().plan;
        assert!(plan.contains("index scan") && !plan.contains("full scan"), "{plan}");
    }
}
