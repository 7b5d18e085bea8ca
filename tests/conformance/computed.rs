//! Upserts, additions, references, and writes of many rows.

use futures::future::try_join_all;
use nearcopy::*;

use super::{Layers, ids, kind, library, on_stacks, value};

on_stacks!(
    an_upsert_inserts_or_updates,
    racing_upserts_and_additions_lose_nothing,
    writes_take_earlier_results,
    many_rows_are_written_whole,
    a_command_runs_once_for_its_key
);

async fn an_upsert_inserts_or_updates(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let upsert = |id: i32| Write::upsert("author", id).set("name", "Max");

    let inserted = repository.write(&upsert(7).set("email", "max@example.org")).await.unwrap();
    assert_eq!(
        (inserted.old, value(repository, "author", 7, "version").await),
        (None, Some(1.into()))
    );

    // It has no need of the columns that an insert requires.
    let updated = repository.write(&upsert(1)).await.unwrap();
    let stored = r#"{"id":1,"email":"Kim@example.org","name":"Max","mentor_id":null,"version":2}"#;
    assert_eq!(repository.get("author", &1.into()).await.unwrap().unwrap().to_json(), stored);

    let stale = updated.old.unwrap().etag();
    for (write, refusal) in [
        (upsert(1).set("version", 1), ErrorKind::VersionConflict),
        (upsert(1).if_match(stale), ErrorKind::PreconditionFailed),
        (upsert(8).if_match(stale), ErrorKind::PreconditionFailed),
        (upsert(1).set("version", 2).if_absent(), ErrorKind::PreconditionFailed),
        (upsert(8).set("email", "kim@example.org"), ErrorKind::DuplicateKey),
        (upsert(8), ErrorKind::Constraint),
        (upsert(1).set("id", 2), ErrorKind::Invalid),
    ] {
        assert_eq!(kind(repository.write(&write).await), refusal, "{write:?}");
    }
    assert_eq!(repository.get("author", &1.into()).await.unwrap().unwrap().to_json(), stored);
    assert_eq!(ids(&Query::new("author"), repository).await, [1, 2, 7]);
}

async fn racing_upserts_and_additions_lose_nothing(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;

    let upserts =
        Vec::from_iter((0..32).map(|n| Write::upsert("stock", ("north", n / 8)).add("copies", 2)));
    let results = try_join_all(upserts.iter().map(|write| repository.write(write))).await.unwrap();
    assert_eq!(results.iter().filter(|written| written.old.is_none()).count(), 4);
    for book in 0..4 {
        assert_eq!(value(repository, "stock", ("north", book), "copies").await, Some(16.into()));
    }

    // Each of these either takes a copy, or finds none left.
    let in_stock = Query::parse("stock", "book = ? & copies >= ?").unwrap().bind([0, 3]).unwrap();
    let take = Update::new().add("copies", -3);
    let taken = try_join_all((0..8).map(|_| in_stock.update_all(repository, &take))).await.unwrap();
    assert_eq!(taken.iter().map(|(rows, _)| rows).sum::<u64>(), 5);
    assert_eq!(value(repository, "stock", ("north", 0), "copies").await, Some(1.into()));

    let author = || Write::update("author", 2);
    for (write, version) in
        [(author().add("mentor_id", 1), 2), (author().increment("mentor_id", -1), 2)]
    {
        repository.write(&write).await.unwrap();
        assert_eq!(value(repository, "author", 2, "version").await, Some(version.into()));
    }
    assert_eq!(
        kind(repository.write(&author().add("mentor_id", 1).set("name", "x")).await),
        ErrorKind::VersionRequired
    );
    for write in [
        author().add("name", 1),
        author().add("version", 1),
        author().add("mentor_id", "x"),
        author().add("mentor_id", Value::Null),
    ] {
        assert_eq!(kind(repository.write(&write).await), ErrorKind::Invalid, "{write:?}");
    }
}

async fn writes_take_earlier_results(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let new_id = || Input::result_of(0, "id");
    let mut writes = vec![Write::insert("author").set("email", "max@example.org")];
    writes
        .extend((10..15).map(|id| Write::insert("book").set("id", id).set("author_id", new_id())));
    writes.push(
        Write::update("author", 0)
            .key([new_id()])
            .set("name", Input::result_of(0, "email"))
            .any_version(),
    );
    writes.push(Write::update("book", 2).add("pages", Input::result_of(3, "pages")));

    for (wrong, cause) in [
        (Input::result_of(8, "id"), "does not come before"),
        (Input::result_of(0, "di"), "no column \"di\""),
    ] {
        let last = Write::update("book", 1).set("pages", wrong);
        let refusal = repository.write_all(&[&writes[..], &[last]].concat()).await.unwrap_err();
        assert!(
            refusal.message().starts_with("operation 8") && refusal.message().contains(cause),
            "{refusal}"
        );
    }

    repository.write_all(&writes).await.unwrap();
    let by_max =
        Query::parse("book", "author.name = ?").unwrap().bind(["max@example.org"]).unwrap();
    assert_eq!(ids(&by_max, repository).await, [10, 11, 12, 13, 14]);
    assert_eq!(value(repository, "book", 2, "pages").await, Some(100.into()));
}

async fn many_rows_are_written_whole(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let author = |n: i32| {
        let write = Write::insert("author").set("email", format!("{n}@example.org"));
        if n % 100 < 3 { write.set("mentor_id", 1) } else { write }
    };

    let clashing = Vec::from_iter((0..30).map(|n| author(n % 20)));
    let refusal = repository.write_all(&clashing).await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::DuplicateKey && refusal.message().starts_with("operation 20"),
        "{refusal}"
    );
    assert_eq!(repository.count(&Query::new("author")).await.unwrap(), 2);

    let (results, _) = repository.write_all(&Vec::from_iter((0..1100).map(author))).await.unwrap();
    let rows = Vec::from_iter(results.into_iter().map(|written| written.new.unwrap()));
    assert!(
        (0..)
            .zip(&rows)
            .all(|(n, row)| row.get("email").unwrap().to_string() == format!("{n}@example.org"))
    );
    let new = Query::parse("author", "id > ?").unwrap().bind([2]).unwrap();
    assert!(new.all(repository).await.unwrap() == rows);

    let update = Update::new().set("name", "New").add("mentor_id", 1);
    assert_eq!(new.update_all(repository, &update).await.unwrap().0, 1100);
    let by_mentor =
        Aggregate::new(new.clone()).group_by(["mentor_id", "name", "version"]).value("n", "count");
    let groups: Vec<Row> =
        futures::TryStreamExt::try_collect(repository.aggregate(&by_mentor).await.unwrap())
            .await
            .unwrap();
    assert_eq!(
        Vec::from_iter(groups.iter().map(Row::to_json)),
        [
            r#"{"mentor_id":1,"name":"New","version":2,"n":1067}"#,
            r#"{"mentor_id":2,"name":"New","version":2,"n":33}"#
        ]
    );

    let none = new.limit(0);
    for (query, update, refusal) in [
        (&new, Update::new().set("email", "same@example.org"), ErrorKind::DuplicateKey),
        (&none, Update::new().set("version", 5), ErrorKind::Invalid),
        (&none, Update::new().set("nmae", "x"), ErrorKind::Invalid),
        (&none, Update::new(), ErrorKind::Invalid),
    ] {
        assert_eq!(kind(query.update_all(repository, &update).await), refusal, "{update:?}");
    }
    assert_eq!(repository.count(&new.and(Filter::column("version").eq(2))).await.unwrap(), 1100);
}

async fn a_command_runs_once_for_its_key(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let key = |name: &str| IdempotencyKey::new(name).unwrap();
    let thicken = Command::Write(vec![Write::update("book", 1).add("pages", 1)]);
    if matches!(layers, Layers::Sql(_) | Layers::CachedSql(_)) {
        return assert_eq!(
            kind(repository.run_once(&key("a"), &thicken).await),
            ErrorKind::Unsupported
        );
    }

    let first = key("a");
    let receipts =
        try_join_all((0..4).map(|_| repository.run_once(&first, &thicken))).await.unwrap();
    assert!(receipts.iter().all(|receipt| receipt.written == receipts[0].written));
    assert_eq!(receipts.iter().filter(|receipt| receipt.is_repeat).count(), 3);
    repository.run_once(&key("a").owned_by("another"), &thicken).await.unwrap();
    assert_eq!(value(repository, "book", 1, "pages").await, Some(302.into()));

    let clear = Command::Delete(Query::new("book"));
    assert_eq!(kind(repository.run_once(&key("a"), &clear).await), ErrorKind::Invalid);
    let clash = Command::Write(vec![Write::insert("book").set("id", 1)]);
    for _ in 0..2 {
        assert_eq!(kind(repository.run_once(&key("b"), &clash).await), ErrorKind::DuplicateKey);
        assert_eq!(repository.run_once(&key("c"), &clear).await.unwrap().rows, 4);
    }
}
