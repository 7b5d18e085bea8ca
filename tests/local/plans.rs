use nearcopy::capability::IndexInfoCapability;
use nearcopy::*;

use super::open;

fn items(indexes: &[&[&str]]) -> Table {
    let int = |name| Column::new(name, Type::Int);
    let table = Table::builder("item")
        .key(["id"])
        .column(int("id"))
        .column(int("shelf"))
        .column(int("price"))
        .column(int("bin_id"));
    let table = table
        .column(Column::new("note", Type::Text))
        .join(Join::new("bin", "item").on("bin_id", "id"));
    indexes.iter().fold(table, |table, columns| table.index(Index::on(*columns))).build().unwrap()
}

async fn add(store: &Local, ids: std::ops::Range<i64>) {
    let row = |id: i64| {
        Write::insert("item")
            .set("id", id)
            .set("shelf", id % 10)
            .set("price", id * 37 % 1009)
            .set("bin_id", id / 4)
            .set("note", format!("{:060}", id * 7919 % 10_007))
    };
    store.write_all(&Vec::from_iter(ids.map(row))).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_indexed_query_examines_no_more_of_a_larger_table() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path()).await;
    store.define(items(&[&["shelf", "-price"], &["price"], &["bin_id"]])).await.unwrap();
    let cases: [(&str, &[i64], &[&str], &str); 7] = [
        ("id = ?", &[7], &[], "key match"),
        ("id < ?", &[500], &["-id"], "clustered index scan"),
        ("shelf = ? & price < ?", &[3, 900], &["-price"], "index scan item (shelf, -price)"),
        ("shelf = ?", &[3], &["price"], "in reverse"),
        ("price >= ?", &[5], &["price"], "index scan item (price)"),
        ("bin_id = ? | id = ?", &[3, 99], &[], "union"),
        ("bin.bin_id = ?", &[2], &[], "starting from"),
    ];
    let mut examined = Vec::new();
    for ids in [0..1000, 1000..10_000] {
        add(&store, ids).await;
        for (filter, values, order, step) in cases {
            let query = Query::parse("item", filter)
                .unwrap()
                .bind(values.iter().copied())
                .unwrap()
                .order_by(order)
                .limit(5);
            let (plan, before) = (store.explain(&query).await.unwrap().plan, store.rows_examined());
            assert!(
                plan.contains(step) && !query.all(&store).await.unwrap().is_empty(),
                "{filter}: {plan}"
            );
            examined.push(store.rows_examined() - before);
        }
    }
    let (small, large) = examined.split_at(cases.len());
    assert!(
        small.iter().zip(large).all(|(small, large)| (1..=*small).contains(large) && *small < 50),
        "{examined:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_with_every_column_covers_a_query_that_selects_none() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path()).await;
    store.define(items(&[&["shelf", "price", "bin_id", "note"]])).await.unwrap();
    add(&store, 0..30).await;

    let query = Query::parse("item", "shelf = ?").unwrap().bind([3]).unwrap();
    assert!(store.explain(&query).await.unwrap().plan.contains("covering index scan"));
    let rows = query.all(&store).await.unwrap();
    assert_eq!(rows.len(), 3);
    for row in rows {
        assert_eq!(store.get("item", &row.key()).await.unwrap(), Some(row));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_choice_of_index_is_not_kept_past_a_row_that_is_too_long_for_it() {
    let directory = tempfile::tempdir().unwrap();
    let mut store = open(directory.path()).await;
    store.define(items(&[&["note"]])).await.unwrap();
    add(&store, 0..3).await;
    let query = Query::parse("item", "note >= ?").unwrap().bind(["0"]).unwrap();
    let check = async |store: &Local, rows, step| {
        assert_eq!(query.all(store).await.unwrap().len(), rows);
        assert!(store.explain(&query).await.unwrap().plan.contains(step));
    };
    check(&store, 3, "index scan").await;

    store.write(&Write::update("item", 1).set("note", "9".repeat(70_000))).await.unwrap();
    check(&store, 3, "full scan").await;
    drop(store);
    store = open(directory.path()).await;
    check(&store, 3, "full scan").await;

    store.write(&Write::delete("item", 1)).await.unwrap();
    check(&store, 2, "index scan").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn indexes_are_merged_built_and_dropped() {
    let directory = tempfile::tempdir().unwrap();
    let query = Query::parse("item", "price = ?").unwrap().bind([37]).unwrap();
    let generations: [(&[&[&str]], usize, &str); 3] = [
        (&[], 0, "full scan"),
        (&[&["price"], &["price", "shelf"], &["id"]], 1, "index scan"),
        (&[], 0, "full scan"),
    ];
    for (generation, (indexes, kept, step)) in generations.into_iter().enumerate() {
        let store = open(directory.path()).await;
        store.define(items(indexes)).await.unwrap();
        add(&store, generation as i64 * 1009..(generation as i64 + 1) * 1009).await;
        assert_eq!(
            (store.indexes("item").unwrap().len(), store.count(&query).await.unwrap()),
            (kept, generation as u64 + 1)
        );
        assert!(store.explain(&query).await.unwrap().plan.contains(step));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sort_a_transaction_and_an_index_larger_than_memory_go_by_way_of_the_disk() {
    let directory = tempfile::tempdir().unwrap();
    let store = Local::open(LocalOptions::new(directory.path()).memory(4 << 20)).await.unwrap();
    store.define(items(&[&["shelf"]])).await.unwrap();
    add(&store, 0..10_000).await;
    let rows = Query::new("item").order_by(["note"]).all(&store).await.unwrap();
    assert!(rows.len() == 10_000 && rows.is_sorted_by_key(|row| row.get("note").unwrap().as_str()));

    store.define(items(&[&["note"], &["note", "-price"], &["-note"]])).await.unwrap();
    let by_index = Query::new("item").order_by(["note"]);
    assert!(store.explain(&by_index).await.unwrap().plan.contains("index scan"));
    assert_eq!(by_index.all(&store).await.unwrap(), rows);
}
