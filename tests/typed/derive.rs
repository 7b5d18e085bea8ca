//! The derive macro in the places where programs put it. `repo-derive/mistakes` has its errors.

use nearcopy::Record;

use super::*;

macro_rules! entity {
    (
        $(#[$outer:meta])* $name:ident in $table:literal, by $key:ident
        { $($(#[$($option:meta),*])? $field:ident: $ty:ty),* $(,)? }
    ) => {
        #[derive(Debug, PartialEq, Storable)]
        $(#[$outer])*
        #[nearcopy(table = $table, key($key))]
        struct $name {
            $($(#[nearcopy($($option),*)])? $field: $ty),*
        }
    };
}

#[derive(Debug, PartialEq, Storable)]
#[nearcopy(embedded)]
struct Stamp {
    by: String,
}

// These have the names of the generated code's own variables.
fn value(text: &str) -> Result<(), &'static str> {
    if text.is_empty() { Err("it is empty") } else { Ok(()) }
}

fn model() -> i32 {
    7
}

entity! {
    #[nearcopy(index(name, -size))]
    Node in "nodes", by id {
        id: i64,
        #[unique, check = value]
        name: String,
        #[default = model(), range = 0..10, check = |size: &i32| value(&size.to_string())]
        size: i32,
        #[with = Flag::YES_NO]
        is_open: Option<bool>,
        #[references = Node, on_delete = nullify, join = parent]
        parent_id: Option<i64>,
        #[references = Node, on_delete = nullify, join = peers]
        peer_ids: Vec<i64>,
        #[nested]
        stamp: Stamp,
        #[version]
        version: Option<i32>,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_works_inside_macro_rules() {
    let Setting { database, _subject } = local().await;
    let nodes = database.storage::<Node>().await.unwrap();

    let mut record = Record::with_key(1).unwrap();
    assert_eq!(kind(record.set(Node::NAME, "")), ErrorKind::Constraint);
    record.set(Node::NAME, "root").unwrap().set(Node::PARENT_ID, 1).unwrap();
    record.set(Node::PEER_IDS, [1]).unwrap().set_named("stamp_by", "kim").unwrap();
    nodes.insert_record(&mut record).await.unwrap();

    let root = nodes.load(1).await.unwrap();
    assert_eq!((root.size, root.is_open, root.version), (7, None, Some(1)));
    assert_eq!(root.peers(&database).unwrap().count().await.unwrap(), 1);
    assert_eq!(root.parent(&database).await.unwrap(), Some(root));
}
