//! Collections inside collections, in the local store.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy::Record;

use super::*;

#[derive(Clone, Debug, Default, PartialEq, Storable)]
struct Nest {
    #[nearcopy(key)]
    id: i64,
    #[nearcopy(index, default = vec![vec![9]])]
    grid: Vec<Vec<i32>>,
    cube: Vec<Option<Vec<BTreeSet<String>>>>,
    maps: Vec<BTreeMap<String, Vec<Vec<f32>>>>,
    blobs: Vec<Vec<Vec<u8>>>,
    documents: Vec<Vec<serde_json::Value>>,
    twice: Option<Option<i32>>,
}

#[tokio::test(flavor = "multi_thread")]
async fn nested_collections_come_back() {
    let Setting { database, _subject } = local().await;
    let nests = database.storage::<Nest>().await.unwrap();
    let nest = Nest {
        id: 1,
        grid: vec![vec![1, 2], vec![], vec![3]],
        cube: vec![None, Some(vec![["a".into(), "[b".into()].into(), BTreeSet::new()])],
        maps: vec![[("k".into(), vec![vec![0.1]])].into(), BTreeMap::new()],
        blobs: vec![vec![vec![0, 255]]],
        documents: vec![vec![serde_json::json!([1, [2]]), serde_json::json!(null)]],
        twice: Some(Some(1)),
    };
    assert_eq!(nests.insert(&nest).await.unwrap(), nest);
    let changed = nests.modify(1, |nest| nest.grid[1].push(4)).await.unwrap();
    assert_eq!((&changed.grid[1], &nests.load(1).await.unwrap()), (&vec![4], &changed));

    let record = Record::new(&nest).unwrap();
    let json = serde_json::to_string(&record).unwrap();
    assert_eq!(serde_json::from_str::<Record<Nest>>(&json).unwrap(), record);

    let refusal = nests.insert(&Nest { twice: Some(None), ..Nest::default() }).await.unwrap_err();
    assert!(refusal.message().contains("field twice: it would be read back as None"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_of_large_objects_could_not_be_written_so_is_not_bound() {
    #[derive(Debug, Storable)]
    #[nearcopy(key(id))]
    struct Album {
        id: i64,
        photos: Vec<Blob>,
    }

    let Setting { database, _subject } = local().await;
    let refusal = database.storage::<Album>().await.unwrap_err();
    assert!(refusal.message().contains("field photos: a large object needs"), "{refusal}");
}
