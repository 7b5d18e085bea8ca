//! Large objects, as their tables change or are copied.

use nearcopy::typed::{Attribute, Clob};
use nearcopy::{Query, Row, Storable, Write};

use super::*;

#[derive(Debug, Default, Storable)]
#[nearcopy(table = "doc", key(id))]
struct Doc {
    id: i32,
    body: Clob,
}

#[derive(Debug, Storable)]
#[nearcopy(table = "doc", key(id), layout = 1)]
struct Bare {
    id: i32,
}

/// It takes two parts.
fn body(id: i32) -> String {
    id.to_string().repeat(70_000)
}

/// Documents 1 and 2.
async fn docs() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let database = database(directory.path(), Evolution::default()).await;
    let (docs, transaction) = (database.storage().await.unwrap(), database.begin().await.unwrap());
    for id in [1, 2] {
        docs.within(&transaction).insert(&Doc { id, ..Doc::default() }).await.unwrap();
        docs.within(&transaction).open(id, Doc::BODY).await.unwrap().write(body(id)).await.unwrap();
    }
    transaction.commit().await.unwrap();
    directory
}

async fn text<S: Storable>(database: &Database, key: &str, field: Attribute<S, Clob>) -> String {
    let (docs, snapshot) = (database.storage().await.unwrap(), database.snapshot().await.unwrap());
    docs.within(&snapshot).open(key, field).await.unwrap().text().await.unwrap()
}

async fn parts(database: &Database) -> u64 {
    database.repository().count(&Query::new("nearcopy_local_lob")).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_field_keeps_its_objects_until_its_values_go() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "doc", key(id), layout = 1)]
    struct Again {
        id: i32,
        body: Clob,
    }

    let directory = docs().await;
    let open = async || database(directory.path(), Evolution::default()).await;
    open().await.storage::<Bare>().await.unwrap().delete(1).await.unwrap();
    assert_eq!(parts(&open().await).await, 2);
    assert!(text(&open().await, "2", Again::BODY).await == body(2));

    let database = open().await;
    database.storage::<Bare>().await.unwrap();
    database.evolve().await.unwrap();
    assert_eq!(parts(&database).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mutation_takes_along_the_objects_that_it_deletes() {
    let none = Evolution::default;
    for (evolution, left) in [
        (none().delete_field("doc", 0, "body"), 0),
        (none().delete_table("doc", 0), 0),
        (none().convert_row("doc", 0, Ok), 4),
    ] {
        let directory = docs().await;
        let database = database(directory.path(), evolution).await;
        database.storage::<Bare>().await.unwrap();
        assert_eq!(parts(&database).await, left);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_has_the_objects_of_the_rows_that_it_is_given() {
    #[derive(Debug, Storable)]
    struct Page {
        #[nearcopy(key)]
        name: String,
        text: Clob,
    }

    let (old, new) = (docs().await, tempfile::tempdir().unwrap());
    let first_twice = |row: Row| {
        let page =
            |name| Write::insert("page").set("name", name).set("text", row.values()[1].clone());
        Ok(if row.key() == 1.into() { vec![page("a"), page("b")] } else { Vec::new() })
    };
    let (options, tables) = (LocalOptions::new(new.path()), vec![Page::model().table().unwrap()]);
    let copy = open(old.path()).await.copy_into(options, tables, first_twice).await.unwrap();

    let database = Database::new(Arc::new(copy));
    assert!(text(&database, "a", Page::TEXT).await == body(1));
    database.storage::<Page>().await.unwrap().delete("a").await.unwrap();
    assert!(text(&database, "b", Page::TEXT).await == body(1));
    assert_eq!(parts(&database).await, 2);
}
