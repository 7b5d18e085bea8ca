mod dropped_fields;
mod mistakes;
mod types;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nearcopy::capability::Evolution;
use nearcopy::{ErrorKind, Result, Storable, Storage};

use super::*;

#[derive(Debug, Storable)]
#[nearcopy(table = "pet")]
struct First {
    #[nearcopy(key)]
    id: i32,
    name: String,
    legs: i16,
    toy: String,
}

#[derive(Debug, PartialEq, Storable)]
#[nearcopy(table = "pet")]
struct Compatible {
    #[nearcopy(key)]
    id: i64,
    name: Option<String>,
    #[nearcopy(index)]
    legs: f64,
    #[nearcopy(index, default = "cat".into())]
    species: String,
}

#[derive(Debug, PartialEq, Storable)]
#[nearcopy(table = "animal", layout = 1)]
struct Mutated {
    #[nearcopy(key)]
    id: i32,
    called: String,
    #[nearcopy(index)]
    legs: String,
}

#[derive(Debug, Storable)]
#[nearcopy(table = "pet")]
struct Incompatible {
    #[nearcopy(key)]
    id: i32,
    name: i32,
    legs: i8,
    owner: String,
}

async fn pets(count: i32) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let pets = database(directory.path(), Evolution::default()).await.storage().await.unwrap();
    for id in 0..count {
        pets.insert(&First { id, name: "Rex".into(), legs: 4, toy: "ball".into() }).await.unwrap();
    }
    directory
}

#[tokio::test(flavor = "multi_thread")]
async fn compatible_changes_apply_as_rows_are_read_or_all_at_once() {
    let (directory, seen) = (pets(1500).await, Arc::new(AtomicU64::new(0)));
    let progress = seen.clone();
    let evolution = Evolution::default().on_evolved(move |evolved| {
        assert_eq!(
            (evolved.old["toy"].as_str(), evolved.new.get("species").unwrap().as_str()),
            (Some("ball"), Some("cat"))
        );
        progress.store(evolved.done, SeqCst);
        assert!(evolved.done < 1200, "the first run is cut short here");
    });
    let database = database(directory.path(), evolution).await;
    let pets = database.storage::<Compatible>().await.unwrap();
    let expected = Compatible { id: 1, name: Some("Rex".into()), legs: 4.0, species: "cat".into() };
    assert_eq!((pets.load(1).await.unwrap(), seen.load(SeqCst)), (expected, 0));
    pets.modify(1, |pet| pet.species = "dog".into()).await.unwrap();
    let cats =
        pets.query("species = ? & legs = ?", [nearcopy::Value::from("cat"), 4.into()]).unwrap();
    assert!(cats.explain().await.unwrap().plan.contains("intersect"));
    assert_eq!(cats.count().await.unwrap(), 1499);

    database.evolve().await.unwrap_err();
    assert_eq!(
        [
            database.evolve().await.unwrap(),
            database.evolve().await.unwrap(),
            cats.count().await.unwrap()
        ],
        [500, 0, 1499]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_refused_changes_nothing() {
    let directory = pets(1).await;
    let open = async |evolution| database(directory.path(), evolution).await;
    let differences =
        open(Evolution::default()).await.storage::<Incompatible>().await.unwrap_err().to_string();
    for difference in ["name was", "legs was i16 and is now i8", "owner is new"] {
        assert!(differences.contains(difference), "{differences}");
    }
    assert!(
        open(Evolution::default().frozen())
            .await
            .storage::<Compatible>()
            .await
            .unwrap_err()
            .message()
            .contains("frozen")
    );
    let failing =
        Evolution::default()
            .rename_table("pet", 0, "animal")
            .convert_row("pet", 0, |_| Err(ErrorKind::Constraint.because("no")));
    assert_eq!(
        open(failing).await.storage::<Mutated>().await.unwrap_err().kind(),
        ErrorKind::Constraint
    );
    assert_eq!(
        open(Evolution::default().frozen())
            .await
            .storage::<First>()
            .await
            .unwrap()
            .load(0)
            .await
            .unwrap()
            .toy,
        "ball"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conversion_cannot_put_a_number_out_of_range_into_a_collection() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "pet", layout = 1)]
    struct Listed {
        #[nearcopy(key)]
        id: i32,
        legs: Vec<i16>,
    }

    let directory = pets(1).await;
    let too_many = |_| Ok(nearcopy::Value::Array(vec![70_000.into()]));
    let evolution = Evolution::default().convert_field("pet", 0, "legs", too_many);
    let refused =
        database(directory.path(), evolution).await.storage::<Listed>().await.unwrap_err();
    assert!(refused.message().contains("70000 does not fit"), "{refused}");
}

#[tokio::test(flavor = "multi_thread")]
async fn mutations_apply_once() {
    let directory = pets(1).await;
    let evolution = Evolution::default()
        .rename_table("pet", 0, "animal")
        .rename_field("pet", 0, "name", "called")
        .convert_field("pet", 0, "legs", |legs| Ok(format!("{legs} legs").into()));
    for _ in 0..2 {
        let animals =
            database(directory.path(), evolution.clone()).await.storage::<Mutated>().await.unwrap();
        assert_eq!(
            animals.query("legs = ?", ["4 legs"]).unwrap().one().await.unwrap(),
            Mutated { id: 0, called: "Rex".into(), legs: "4 legs".into() }
        );
    }
    let database = database(directory.path(), evolution.delete_table("animal", 1)).await;
    database.storage::<First>().await.unwrap();
    assert_eq!(database.repository().table("animal").unwrap_err().kind(), ErrorKind::UnknownTable);
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_never_discards_local_tables() {
    let directory = pets(1).await;
    let version = directory.path().join("store/version");
    let intact = std::fs::read(&version).unwrap();
    std::fs::write(&version, "garbage").unwrap();
    assert!(
        Local::open(LocalOptions::new(directory.path()))
            .await
            .unwrap_err()
            .message()
            .contains("restore a backup")
    );
    std::fs::write(&version, intact).unwrap();
    database(directory.path(), Evolution::default())
        .await
        .storage::<First>()
        .await
        .unwrap()
        .load(0)
        .await
        .unwrap();
}
