use std::collections::BTreeMap;

use nearcopy::{ErrorKind, Storable, Value};

use super::*;

#[derive(Clone, Debug, Default, PartialEq, Storable)]
#[nearcopy(embedded)]
struct Address {
    #[nearcopy(index)]
    city: String,
}

#[derive(Clone, Debug, Default, PartialEq, Storable)]
struct Link {
    #[nearcopy(key)]
    id: i64,
    #[nearcopy(references = Link, on_delete = cascade)]
    previous: Option<i64>,
    #[nearcopy(unique)]
    aliases: Vec<String>,
    #[nearcopy(index, index_keys)]
    scores: BTreeMap<String, i32>,
    #[nearcopy(nested)]
    home: Address,
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delete_runs_round_a_long_cycle() {
    let directory = tempfile::tempdir().unwrap();
    let database = database(directory.path(), Evolution::default()).await;
    let (links, transaction) = (database.storage().await.unwrap(), database.begin().await.unwrap());
    for id in 0..10_000 {
        links
            .within(&transaction)
            .insert(&Link { id, previous: (id > 0).then_some(id - 1), ..Link::default() })
            .await
            .unwrap();
    }
    transaction.commit().await.unwrap();
    links.modify(0, |link| link.previous = Some(9999)).await.unwrap();
    links.delete(5000).await.unwrap();
    assert!(!links.all().exists().await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn collections_and_nested_fields_are_indexed() {
    let directory = tempfile::tempdir().unwrap();
    let links = database(directory.path(), Evolution::default()).await.storage().await.unwrap();
    let link = |id, alias: &str, game: &str| Link {
        id,
        previous: None,
        aliases: vec![alias.into(), format!("{id}")],
        scores: [(game.into(), 5)].into(),
        home: Address { city: "Oslo".into() },
    };
    links.insert(&link(1, "a", "go")).await.unwrap();
    links.insert(&link(2, "b", "chess")).await.unwrap();
    assert_eq!(
        links.insert(&link(3, "a", "go")).await.unwrap_err().kind(),
        ErrorKind::DuplicateKey
    );
    assert_eq!(links.load_by(&["aliases"], "b").await.unwrap(), link(2, "b", "chess"));
    let query = links
        .query(
            "scores has_key ? & scores contains ? & home_city = ?",
            [Value::from("go"), 5.into(), "Oslo".into()],
        )
        .unwrap();
    assert_eq!(query.one().await.unwrap().id, 1);
    assert!(query.explain().await.unwrap().plan.contains("intersect"));
}
