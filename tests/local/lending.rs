//! Rows that are lent equal those that are fetched, however they are stored.

use nearcopy::*;

use super::open;
use crate::harness::lent_pages;

fn notes(has_rank: bool) -> Table {
    let table = Table::builder("note")
        .key(["id"])
        .column(Column::new("id", Type::Int))
        .column(Column::new("text", Type::Text))
        .column(Column::new("tags", Type::Array(Type::Int.into())).nullable())
        .index(Index::on(["text"]));
    let rank = has_rank.then(|| Column::new("rank", Type::Int).default(5));
    rank.into_iter().fold(table, TableBuilder::column).build().unwrap()
}

async fn add(store: &Local, ids: std::ops::Range<i64>) {
    let row = |id: i64| {
        let text = ["plain", "a \"quote\"\n", "é"][id as usize % 3];
        let tags = if id % 2 == 0 { Value::Array(vec![id.into()]) } else { Value::Null };
        Write::insert("note").set("id", id).set("text", text).set("tags", tags)
    };
    store.write_all(&Vec::from_iter(ids.map(row))).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_with_arrays_or_an_earlier_layout_are_lent_among_the_others() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path()).await;
    store.define(notes(false)).await.unwrap();
    add(&store, 0..6).await;
    store.define(notes(true)).await.unwrap();
    add(&store, 6..12).await;

    let filtered = |filter| Query::parse("note", filter).unwrap();
    for (query, rows) in [
        (Query::new("note"), 12),
        (filtered("rank = ?").bind([5]).unwrap().order_by(["-id"]), 12),
        (filtered("tags contains ? | id > ?").bind([4, 8]).unwrap(), 4),
        (filtered("text > ?").bind(["b"]).unwrap().order_by(["text"]), 8),
        (filtered("text < ?").bind(["q"]).unwrap().order_by(["-text"]).select(["id"]), 8),
    ] {
        let expected = Vec::from_iter(query.all(&store).await.unwrap().iter().map(Row::to_json));
        assert_eq!(expected.len(), rows, "{query:?}");
        assert_eq!(lent_pages(&query, &store, 7).await, Some(expected), "{query:?}");
    }
}
