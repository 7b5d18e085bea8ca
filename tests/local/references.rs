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

#[derive(Clone, Debug, PartialEq, Storable)]
#[nearcopy(many(fans = Member, id = friends))]
struct Member {
    #[nearcopy(key)]
    id: i64,
    mood: i32,
    #[nearcopy(references = Member, on_delete = nullify, join = liked)]
    friends: Vec<i64>,
}

#[tokio::test(flavor = "multi_thread")]
async fn a_collection_of_references_is_followed_heard_and_mapped() {
    let directory = tempfile::tempdir().unwrap();
    let database = database(directory.path(), Evolution::default()).await;
    let members = database.storage().await.unwrap();
    for (id, friends) in [(1, vec![]), (2, vec![1]), (3, vec![2, 1, 1]), (4, vec![3, 2])] {
        members.insert(&Member { id, mood: 0, friends }).await.unwrap();
    }
    let (third, ids) = (members.load(3).await.unwrap(), |found: Vec<Member>| {
        Vec::from_iter(found.iter().map(|member| member.id))
    });
    assert_eq!(ids(third.liked(&database).unwrap().fetch().await.unwrap()), [1, 2]);
    assert_eq!(ids(third.fans(&database).unwrap().fetch().await.unwrap()), [4]);

    let (tell, heard) = std::sync::mpsc::channel();
    members.on_change("liked.liked.mood", move |change| tell.send(change.record).unwrap()).unwrap();
    members.modify(1, |member| member.mood = 1).await.unwrap();
    assert_eq!(ids(heard.try_iter().collect()), [3, 4]);

    let by_friend =
        members.map_by_members("friends", nearcopy::Members::Values).unwrap().range(..3).unwrap();
    let values = futures::TryStreamExt::try_collect(by_friend.values().await.unwrap());
    assert_eq!(ids(values.await.unwrap()), [2, 3, 3, 4]);
    assert_eq!(
        by_friend.last().await.unwrap().map(|(key, member)| (key, member.id)),
        Some((2.into(), 4))
    );
    assert_eq!([by_friend.remove(3).await.unwrap(), by_friend.remove(1).await.unwrap()], [0, 2]);
    assert_eq!(members.load(4).await.unwrap().friends, [0; 0]);
}
