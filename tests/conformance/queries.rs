use nearcopy::*;

use super::{Layers, ids, kind, library, on_stacks};

on_stacks!(
    queries_mean_the_same,
    a_repeated_query_sees_each_write,
    pages_are_stable_under_writes,
    an_offset_is_skipped_once,
    joins_return_the_columns_of_both_sides,
    queries_delete
);

async fn queries_mean_the_same(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let list =
        |items: &[Option<i32>]| Value::Array(items.iter().copied().map(Value::from).collect());
    for (table, filter, parameter, expected) in [
        ("book", "pages = ?", Value::Null, &[2_i64][..]),
        ("book", "pages != ?", Value::Null, &[1, 3, 4]),
        ("book", "pages != ?", 300.into(), &[3]),
        ("book", "not pages > ?", 100.into(), &[3]),
        ("book", "pages in ?", list(&[Some(50), None]), &[3]),
        ("book", "!(pages in ?)", list(&[Some(50), None]), &[]),
        ("book", "title > ?", "a".into(), &[1, 3, 4]),
        ("book", "title starts_with ?", "a".into(), &[1, 3]),
        ("book", "title like ?", "a_b".into(), &[3]),
        ("book", "title like ?", "%b".into(), &[1, 3]),
        ("book", "title ilike ?", "%b".into(), &[1, 2, 3]),
        ("book", "title ilike ?", "\u{c9}".into(), &[4]),
        ("book", "title like ?", "_".into(), &[2, 4]),
        ("book", "title not like ?", r"a\-%".into(), &[1, 2, 4]),
        ("book", "title like ?", r"a\_b".into(), &[]),
        ("book", "title not like ?", Value::Null, &[]),
        ("author", "email like ?", "KIM@%".into(), &[1]),
        ("book", "pages is null & id > ?", 0.into(), &[2]),
        ("book", "author.name IS NOT NULL & id > ?", 1.into(), &[2, 3]),
        ("book", "title = ?", "b".into(), &[]),
        ("author", "email = ?", "kim@EXAMPLE.org".into(), &[1]),
        ("book", "author.email = ?", "KIM@example.org".into(), &[1, 2]),
        ("book", "author.mentor.name = ?", "Kim".into(), &[3]),
        ("book", "author.name = ?", Value::Null, &[4]),
        ("author", "books(pages < ?)", 100.into(), &[2]),
        ("author", "!books(pages < ?)", 100.into(), &[1]),
    ] {
        let query = Query::parse(table, filter).unwrap().bind([parameter]).unwrap();
        assert_eq!(ids(&query, repository).await, expected, "{filter}");
        assert_eq!(repository.count(&query).await.unwrap(), expected.len() as u64, "{filter}");
    }
    let books = Query::new("book");
    for (order, expected) in [
        ("title", [2, 3, 1, 4]),
        ("pages", [3, 1, 4, 2]),
        ("-pages", [2, 1, 4, 3]),
        ("-author.name", [4, 3, 1, 2]),
    ] {
        assert_eq!(ids(&books.order_by([order]), repository).await, expected, "{order}");
    }
    let thick = books.and(Filter::column("pages").eq(300));
    assert_eq!(kind(thick.at_most_one(repository).await), ErrorKind::Ambiguous);
    assert_eq!(
        thick.not().select(["title"]).one(repository).await.unwrap().to_json(),
        r#"{"title":"a-b"}"#
    );
    assert!(!thick.and(Filter::column("id").gt(4)).exists(repository).await.unwrap());
    assert_eq!(
        kind(Query::parse("book", "pages = ?").unwrap().all(repository).await),
        ErrorKind::Invalid
    );
}

async fn pages_are_stable_under_writes(layers: Layers) {
    let subject = library(layers).await;
    let (repository, query) =
        (&*subject.repository, Query::new("book").order_by(["-pages"]).select(["id"]));
    let first = query.page(repository, 2).await.unwrap();
    assert_eq!(Vec::from_iter(first.rows.iter().map(Row::to_json)), [r#"{"id":2}"#, r#"{"id":1}"#]);
    repository
        .write_all(&[
            Write::delete("book", 1),
            Write::delete("book", 2),
            Write::insert("book").set("id", 0).set("pages", 300),
        ])
        .await
        .unwrap();
    let rest = query.after(first.next.clone().unwrap());
    assert_eq!(ids(&rest, repository).await, [4, 3]);
    assert!(rest.page(repository, 2).await.unwrap().next.is_none());
    assert_eq!(
        kind(Query::new("book").after(first.next.unwrap()).all(repository).await),
        ErrorKind::Invalid
    );
}

async fn queries_delete(layers: Layers) {
    let subject = library(layers).await;
    let (repository, by_pages) = (&*subject.repository, Query::parse("book", "pages = ?").unwrap());
    assert_eq!(
        kind(by_pages.bind([300]).unwrap().delete_one(repository).await),
        ErrorKind::Ambiguous
    );
    assert_eq!(by_pages.bind([50]).unwrap().delete_one(repository).await.unwrap().key(), 3.into());
    let kims = Query::parse("book", "author.name = ?").unwrap().bind(["Kim"]).unwrap();
    assert_eq!(kims.delete_all(repository).await.unwrap().0, 2);
    assert_eq!(ids(&Query::new("book"), repository).await, [4]);
}

async fn a_repeated_query_sees_each_write(layers: Layers) {
    let subject = library(layers).await;
    let query = Query::parse("book", "author.name = ?").unwrap().bind(["Kim"]).unwrap().limit(5);
    for (write, expected) in [
        (Write::delete("book", 4), &[1, 2][..]),
        (Write::insert("book").set("id", 5).set("author_id", 1), &[1, 2, 5]),
        (Write::insert("author").set("email", "new@example.org"), &[1, 2, 5]),
        (Write::update("author", 2).set("name", "Kim").any_version(), &[1, 2, 3, 5]),
        (Write::delete("author", 2), &[1, 2, 5]),
    ] {
        subject.repository.write(&write).await.unwrap();
        for _ in 0..3 {
            assert_eq!(ids(&query, &*subject.repository).await, expected, "after {write:?}");
        }
    }
}

async fn an_offset_is_skipped_once(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;
    let books = Query::new("book").order_by(["title"]);
    for (offset, expected) in
        [(1, &[3_i64, 1][..]), (3, &[4]), (1, &[3, 1]), (4, &[]), (u64::MAX, &[])]
    {
        let query = books.offset(offset).limit(2);
        assert_eq!(ids(&query, repository).await, expected, "{offset}");
        assert_eq!(repository.count(&query).await.unwrap(), expected.len() as u64);
    }

    let next = books.offset(1).page(repository, 1).await.unwrap().next.unwrap();
    assert_eq!(ids(&books.offset(1).after(next.clone()), repository).await, [1, 4]);
    assert_eq!(ids(&books.after(next), repository).await, [1, 4]);
    let next = books.page(repository, 1).await.unwrap().next.unwrap();
    assert_eq!(ids(&books.after(next).offset(2), repository).await, [4]);
}

async fn joins_return_the_columns_of_both_sides(layers: Layers) {
    let subject = library(layers).await;
    let repository = &*subject.repository;

    let flat = Query::new("book")
        .select(["title", "author.name", "author.mentor.name"])
        .order_by(["-author.name"]);
    let page = flat.page(repository, 2).await.unwrap();
    assert_eq!(
        Vec::from_iter(page.rows.iter().map(Row::to_json)),
        [
            r#"{"title":"é","author.name":null,"author.mentor.name":null}"#,
            r#"{"title":"a-b","author.name":"Lee","author.mentor.name":"Kim"}"#
        ]
    );
    assert_eq!(flat.after(page.next.unwrap()).all(repository).await.unwrap().len(), 2);
    assert_eq!(
        kind(Query::new("author").select(["books.title"]).all(repository).await),
        ErrorKind::Invalid
    );

    let joins = [
        Expand::new("books").order_by(["title"]).limit(1).select(["title"]),
        Expand::new("books.author").select(["name"]),
    ];
    let authors = Query::new("author").select(["name"]).expand(repository, &joins).await.unwrap();
    let shown = |author: &Expanded| {
        let [book] = &author.joined[0].rows[..] else { panic!("{author:?}") };
        [author, book, &book.joined[0].rows[0]].map(|found| found.row.to_json()).concat()
    };
    assert_eq!(
        Vec::from_iter(authors.iter().map(shown)),
        [
            r#"{"name":"Kim"}{"title":"B"}{"name":"Kim"}"#,
            r#"{"name":"Lee"}{"title":"a-b"}{"name":"Lee"}"#
        ]
    );
}
