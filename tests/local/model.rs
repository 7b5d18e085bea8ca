//! Random writes, beside a model in memory, across reopenings and backups.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy::capability::BackupCapability;
use nearcopy::{Record, RepositoryExt, Storable, Storage, Value};
use rand::Rng;
use rand::rngs::StdRng;

use super::*;
use crate::harness::seeded;

const IDS: i64 = 12;

#[derive(Clone, Debug, PartialEq, Storable)]
struct Node {
    #[nearcopy(key, descending)]
    id: i64,
    #[nearcopy(unique)]
    badge: Option<i64>,
    #[nearcopy(references = Node, on_delete = cascade)]
    parent: Option<i64>,
    #[nearcopy(references = Node)]
    anchor: Option<i64>,
    #[nearcopy(references = Node, on_delete = nullify)]
    friends: BTreeSet<i64>,
}

type Model = BTreeMap<i64, Node>;

fn node(random: &mut StdRng) -> Node {
    let mut maybe = |one_in| random.random_ratio(1, one_in).then(|| random.random_range(0..IDS));
    Node {
        id: maybe(1).unwrap(),
        badge: maybe(2),
        parent: maybe(3),
        anchor: maybe(8),
        friends: [maybe(3), maybe(3)].into_iter().flatten().collect(),
    }
}

fn is_sound(model: &Model) -> bool {
    let mut badges = BTreeSet::new();
    model.values().all(|node| {
        node.badge.is_none_or(|badge| badges.insert(badge))
            && node
                .parent
                .iter()
                .chain(&node.anchor)
                .chain(&node.friends)
                .all(|id| model.contains_key(id))
    })
}

fn delete(model: &mut Model, id: i64) {
    model.remove(&id);
    model.values_mut().for_each(|node| _ = node.friends.remove(&id));
    while let Some(child) = model.values().find(|node| node.parent == Some(id)) {
        delete(model, child.id);
    }
}

/// Makes one write in a nested transaction, which is kept if the model stays sound.
async fn step(
    random: &mut StdRng,
    nodes: &Storage<Node>,
    outer: &mut nearcopy::Tx<'_>,
    model: &mut Model,
) {
    let (node, transaction, mut next) =
        (node(random), outer.nested().await.unwrap(), model.clone());
    let nodes = nodes.within(&transaction);
    let result = match next.insert(node.id, node.clone()) {
        None => nodes.insert(&node).await.map(drop),
        Some(_) if random.random_ratio(1, 3) => {
            delete(&mut next, node.id);
            nodes.delete(node.id).await
        }
        Some(_) => nodes.update(&mut Record::new(&node).unwrap()).await,
    };
    assert_eq!(result.is_ok(), is_sound(&next), "{result:?} for {node:?} in {model:#?}");
    if result.is_ok() && random.random_ratio(9, 10) {
        transaction.commit().await.unwrap();
        *model = next;
    }
}

async fn compare(nodes: &Storage<Node>, model: &Model) {
    assert_eq!(nodes.all().fetch().await.unwrap(), Vec::from_iter(model.values().cloned()));
    type Holds = fn(&Node, i64) -> bool;
    let indexes: [(&str, Holds); 3] = [
        ("badge = ?", |node, id| node.badge == Some(id)),
        ("parent = ?", |node, id| node.parent == Some(id)),
        ("friends contains ?", |node, id| node.friends.contains(&id)),
    ];
    for ((filter, holds), id) in
        indexes.iter().flat_map(|index| (0..IDS).map(move |id| (index, id)))
    {
        let query = nodes.query(filter, [Value::from(id)]).unwrap();
        assert!(query.explain().await.unwrap().plan.contains("index scan"));
        assert_eq!(
            query.fetch().await.unwrap(),
            Vec::from_iter(model.values().filter(|node| holds(node, id)).cloned()),
            "{filter} for {id}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_agrees_with_a_model() {
    let (mut random, root, mut model) = (seeded(), tempfile::tempdir().unwrap(), Model::new());
    for opening in 0..20 {
        let database =
            database(&root.path().join((opening / 4).to_string()), Evolution::default()).await;
        let nodes = database.storage().await.unwrap();
        for _ in 0..30 {
            compare(&nodes, &model).await;
            let (mut transaction, mut pending) = (database.begin().await.unwrap(), model.clone());
            for _ in 0..random.random_range(1..10) {
                step(&mut random, &nodes, &mut transaction, &mut pending).await;
            }
            if random.random_ratio(5, 6) {
                transaction.commit().await.unwrap();
                model = pending;
            }
        }
        if opening % 4 == 3 {
            let backup = database.repository().require::<dyn BackupCapability>().unwrap();
            backup.backup(&root.path().join((opening / 4 + 1).to_string())).await.unwrap();
        }
    }
}
