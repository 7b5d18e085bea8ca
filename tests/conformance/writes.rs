use nearcopy::*;

use super::{Layers, ids, kind, library, on_stacks, value};

on_stacks!(writes_return_the_stored_row, locking_is_optimistic, bad_writes_change_nothing);

async fn writes_return_the_stored_row(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    assert_eq!(value(repository, "author", 3, "id").await, None);
    let added = repository
        .write(&Write::insert("author").set("email", "new@example.org"))
        .await
        .unwrap()
        .new
        .unwrap();
    assert_eq!(
        added.to_json(),
        r#"{"id":3,"email":"new@example.org","name":null,"mentor_id":null,"version":1}"#
    );
    assert_eq!(repository.get("author", &"3".into()).await.unwrap(), Some(added));

    repository.write(&Write::insert("book").set("id", 5).set("author_id", 3)).await.unwrap();
    let changed =
        repository.write(&Write::update("book", 5).set("title", "only this")).await.unwrap();
    assert_eq!(
        changed.new.unwrap().to_json(),
        r#"{"id":5,"author_id":3,"title":"only this","pages":100}"#
    );
    assert_eq!(changed.old.unwrap().get("title").unwrap(), &Value::Null);
    repository.write(&Write::update("book", 5).set("id", 6).increment("pages", 5)).await.unwrap();
    assert_eq!(
        (value(repository, "book", 5, "id").await, value(repository, "book", 6, "pages").await),
        (None, Some(105.into()))
    );

    repository.write(&Write::delete("author", 3)).await.unwrap();
    assert_eq!(value(repository, "book", 6, "id").await, None, "the delete cascades");
    assert_eq!(ids(&Query::new("book"), repository).await, [1, 2, 3, 4]);

    repository
        .write(&Write::insert("stock").set("shop", "a/b").set("book", 1).set("copies", 2))
        .await
        .unwrap();
    assert_eq!(value(repository, "stock", ("a/b", 1), "copies").await, Some(2.into()));
    assert_eq!(repository.truncate("stock").await.unwrap(), 1);
    assert_eq!(value(repository, "stock", ("a/b", 1), "copies").await, None);
}

async fn locking_is_optimistic(layers: Layers) {
    let subject = library(layers).await;
    let (repository, rename) =
        (&*subject.repository, Write::update("author", 1).set("name", "Kim II"));
    assert_eq!(kind(repository.write(&rename).await), ErrorKind::VersionRequired);
    let renamed = repository.write(&rename.clone().set("version", 1)).await.unwrap().new.unwrap();
    assert_eq!(renamed.get("version").unwrap(), &2.into());
    let conflict = repository.write(&rename.clone().set("version", 1)).await.unwrap_err();
    assert_eq!((conflict.kind(), conflict.current()), (ErrorKind::VersionConflict, Some(&renamed)));
    repository.write(&rename.if_match(renamed.etag())).await.unwrap();
    assert_eq!(value(repository, "author", 1, "version").await, Some(3.into()));

    let etag = repository.get("book", &1.into()).await.unwrap().unwrap().etag();
    repository.write(&Write::update("book", 1).set("pages", 1).if_match(etag)).await.unwrap();
    assert_eq!(
        kind(repository.write(&Write::delete("book", 1).if_match(etag)).await),
        ErrorKind::PreconditionFailed
    );

    let racers = (0..8)
        .map(|n| Write::update("author", 2).set("name", n.to_string()).set("version", 1))
        .collect::<Vec<_>>();
    let results =
        futures::future::join_all(racers.iter().map(|write| repository.write(write))).await;
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 1, "{results:?}");
}

async fn bad_writes_change_nothing(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let before = (
        Query::new("author").all(repository).await.unwrap(),
        Query::new("book").all(repository).await.unwrap(),
    );
    for (write, expected) in [
        (Write::insert("book").set("id", 1), ErrorKind::DuplicateKey),
        (Write::insert("author").set("email", "KIM@example.org"), ErrorKind::DuplicateKey),
        (
            Write::update("author", 2).set("email", "kim@example.org").set("version", 1),
            ErrorKind::DuplicateKey,
        ),
        (Write::insert("author").set("email", Value::Null), ErrorKind::Constraint),
        (Write::update("book", 1).set("author_id", 99), ErrorKind::Constraint),
        (Write::delete("author", 1), ErrorKind::Constraint),
        (Write::update("book", 99).set("pages", 1), ErrorKind::NotFound),
        (Write::delete("book", 99), ErrorKind::NotFound),
        (Write::update("book", 1).set("pagez", 1), ErrorKind::Invalid),
        (Write::delete("stock", "half a key"), ErrorKind::Invalid),
        (Write::delete("books", 1), ErrorKind::UnknownTable),
    ] {
        let error = repository
            .write_all(&[Write::update("book", 2).set("pages", 7), write.clone()])
            .await
            .unwrap_err();
        assert_eq!(error.kind(), expected, "{write:?}: {error}");
        assert_eq!(kind(repository.write(&write).await), expected, "{write:?}");
    }
    assert_eq!(
        (
            Query::new("author").all(repository).await.unwrap(),
            Query::new("book").all(repository).await.unwrap()
        ),
        before
    );
}
