use std::io::SeekFrom;
use std::process::Command;
use std::time::Duration;

use futures::FutureExt;
use nearcopy::{Query, Reader, Write};
use rand::Rng;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use super::*;
use crate::conformance::on_stacks;
use crate::harness::{output, peak_memory, seeded};

on_stacks!(
    large_objects_are_read_and_written_in_place,
    parts_go_with_any_delete,
    an_abandoned_call_holds_nothing_up,
    a_number_can_move_within_a_transaction,
    an_object_is_read_and_written_as_a_file_is
);

async fn large_objects_are_read_and_written_in_place(layers: Layers) {
    let Shop { database, customers, purchases, _subject } = shop(layers).await;
    let mut expected = Vec::from_iter((0..200_000).map(|n| (n % 251) as u8));
    let transaction = database.begin().await.unwrap();
    let mut scan = purchases.within(&transaction).open(1, Purchase::SCAN).await.unwrap();
    scan.copy_from(&*expected).await.unwrap();
    scan.seek(SeekFrom::Start(61_438)).await.unwrap();
    scan.write("across").await.unwrap();
    scan.set_length(130_000).await.unwrap();
    scan.seek(SeekFrom::End(200_000)).await.unwrap();
    scan.write("!").await.unwrap();
    purchases
        .within(&transaction)
        .open(1, Purchase::REMARK)
        .await
        .unwrap()
        .write("d\u{e9}j\u{e0}")
        .await
        .unwrap();
    transaction.commit().await.unwrap();
    expected[61_438..61_444].copy_from_slice(b"across");
    expected.splice(130_000.., [0; 200_000].into_iter().chain(*b"!"));

    let dropped = database.begin().await.unwrap();
    purchases.within(&dropped).open(1, Purchase::SCAN).await.unwrap().set_length(0).await.unwrap();
    drop(dropped);
    let (snapshot, mut read) = (database.snapshot().await.unwrap(), Vec::new());
    purchases
        .within(&snapshot)
        .open(1, Purchase::SCAN)
        .await
        .unwrap()
        .copy_to(&mut read)
        .await
        .unwrap();
    assert!(read == expected);
    assert_eq!(
        purchases.within(&snapshot).open(1, Purchase::REMARK).await.unwrap().text().await.unwrap(),
        "d\u{e9}j\u{e0}"
    );
    drop(snapshot);

    customers.delete(1).await.unwrap();
    let parts =
        Query::new(if layers.master().is_some() { "nearcopy_lob" } else { "nearcopy_local_lob" });
    assert_eq!(
        Reader::count(database.repository(), &parts).await.unwrap(),
        0,
        "they go with their row"
    );
}

async fn an_object_is_read_and_written_as_a_file_is(layers: Layers) {
    let mut random = seeded();
    let Shop { database, purchases, _subject, .. } = shop(layers).await;
    let transaction = database.begin().await.unwrap();
    let mut object = purchases.within(&transaction).open(1, Purchase::SCAN).await.unwrap();
    let mut file = std::io::Cursor::new(Vec::new());

    for step in 0..60 {
        let length = [1, 1000, 61_440, 130_000][random.random_range(0..4)];
        match random.random_range(0..3) {
            0 => {
                let bytes = Vec::from_iter((0..length).map(|at| (at + step) as u8));
                object.write_all(&bytes).await.unwrap();
                file.write_all(&bytes).await.unwrap();
            }
            1 => {
                let (mut read, mut expected) = (Vec::new(), Vec::new());
                (&mut object).take(length).read_to_end(&mut read).await.unwrap();
                (&mut file).take(length).read_to_end(&mut expected).await.unwrap();
                assert!(read == expected, "step {step}");
            }
            _ => {
                let back = -(file.position().min(length) as i64);
                let ways = [SeekFrom::Start(length), SeekFrom::Current(back), SeekFrom::End(9)];
                let to = ways[random.random_range(0..3)];
                assert_eq!(
                    AsyncSeekExt::seek(&mut object, to).await.unwrap(),
                    file.seek(to).await.unwrap()
                );
            }
        }
    }
    object.write_all(b"not flushed").await.unwrap();
    file.write_all(b"not flushed").await.unwrap();
    transaction.commit().await.unwrap();

    let (snapshot, mut read) = (database.snapshot().await.unwrap(), Vec::new());
    let mut object = purchases.within(&snapshot).open(1, Purchase::SCAN).await.unwrap();
    tokio::io::copy(&mut object, &mut read).await.unwrap();
    assert!(read == file.into_inner());
}

#[tokio::test(flavor = "multi_thread")]
async fn bytes_that_wait_are_seen_by_other_calls_or_fail_the_commit() {
    let Shop { database, purchases, _subject, .. } = shop(Layers::Local).await;
    let transaction = database.begin().await.unwrap();
    let mut scan = purchases.within(&transaction).open(1, Purchase::SCAN).await.unwrap();
    scan.write_all(b"one ").await.unwrap();
    assert_eq!(scan.length().await.unwrap(), 4);
    scan.write_all(b"two ").await.unwrap();
    scan.write("three").await.unwrap();
    scan.rewind().await.unwrap();
    assert_eq!(
        (scan.read_u8().await.unwrap(), &*scan.text().await.unwrap()),
        (b'o', "ne two three")
    );
    transaction.commit().await.unwrap();

    let snapshot = database.snapshot().await.unwrap();
    let mut scan = purchases.within(&snapshot).open(1, Purchase::SCAN).await.unwrap();
    scan.write_all(b"refused").await.unwrap();
    assert_eq!(nearcopy::Error::from(scan.flush().await.unwrap_err()).kind(), ErrorKind::Invalid);
    assert!(
        snapshot
            .commit()
            .await
            .unwrap_err()
            .message()
            .contains("has failed: the transaction is read-only")
    );
}

async fn an_abandoned_call_holds_nothing_up(layers: Layers) {
    let Shop { database, purchases, _subject, .. } = shop(layers).await;
    let transaction = database.begin().await.unwrap();
    let purchases = purchases.within(&transaction);
    let mut scan = purchases.open(1, Purchase::SCAN).await.unwrap();
    let mut remark = purchases.open(1, Purchase::REMARK).await.unwrap();

    scan.write_all(b"abc").await.unwrap();
    _ = scan.flush().now_or_never();
    _ = remark.read_u8().now_or_never();
    let loaded = tokio::time::timeout(Duration::from_secs(60), purchases.load(2)).await;
    assert_eq!(loaded.expect("it hangs").unwrap().cents, 100);

    let refusal = AsyncSeekExt::seek(&mut scan, SeekFrom::Current(-9)).await.unwrap_err();
    assert_eq!(refusal.kind(), std::io::ErrorKind::InvalidInput);
    scan.rewind().await.unwrap();
    tokio::io::copy(&mut scan, &mut remark).await.unwrap();
    assert_eq!(purchases.open(1, Purchase::REMARK).await.unwrap().text().await.unwrap(), "abc");
    transaction.commit().await.unwrap();
}

async fn parts_go_with_any_delete(layers: Layers) {
    let Shop { database, purchases, _subject, .. } = shop(layers).await;
    for cents in 4..=7 {
        purchases.insert(&purchase(1, cents)).await.unwrap();
    }
    let transaction = database.begin().await.unwrap();
    for id in 1..=7 {
        let mut scan = purchases.within(&transaction).open(id, Purchase::SCAN).await.unwrap();
        scan.write(format!("scan {id}")).await.unwrap();
    }
    transaction.commit().await.unwrap();

    let repository = database.repository();
    let table = if layers.master().is_some() { "nearcopy_lob" } else { "nearcopy_local_lob" };
    // Twice and with a limit, so that a cache keeps the answer.
    let parts = async || {
        let parts = Query::new(table).limit(10);
        parts.all(repository).await.unwrap();
        parts.all(repository).await.unwrap().len()
    };
    assert_eq!(parts().await, 7);
    repository.write(&Write::delete("purchase", 1)).await.unwrap();
    assert_eq!(parts().await, 6);
    repository.write(&Write::delete("customer", 2)).await.unwrap();
    assert_eq!(parts().await, 5, "by a cascade");
    let cheapest = Query::parse("purchase", "cents = ?").unwrap().bind([4]).unwrap();
    cheapest.delete_all(repository).await.unwrap();
    assert_eq!(parts().await, 4);

    let number = repository.get("purchase", &2.into()).await.unwrap().unwrap();
    let moved = [
        Write::update("purchase", 5).set("remark", number.get("scan").unwrap().clone()),
        Write::update("purchase", 2).set("scan", None::<i64>),
        Write::update("purchase", 6).set("scan", None::<i64>),
    ];
    repository.write_all(&moved).await.unwrap();
    let snapshot = database.snapshot().await.unwrap();
    let mut remark = purchases.within(&snapshot).open(5, Purchase::REMARK).await.unwrap();
    assert_eq!((remark.text().await.unwrap().as_str(), parts().await), ("scan 2", 3));
    drop(snapshot);

    repository.truncate("customer").await.unwrap();
    assert_eq!(parts().await, 0);
}

async fn a_number_can_move_within_a_transaction(layers: Layers) {
    let Shop { database, purchases, _subject, .. } = shop(layers).await;
    let (transaction, mut numbers) = (database.begin().await.unwrap(), Vec::new());
    for id in 1..=3 {
        let mut scan = purchases.within(&transaction).open(id, Purchase::SCAN).await.unwrap();
        scan.write(format!("scan {id}")).await.unwrap();
        let record = purchases.within(&transaction).track(id).await.unwrap();
        numbers.push(record.get_named("scan").unwrap().unwrap().clone());
    }
    transaction.commit().await.unwrap();

    let renumbered = Write::insert("purchase").set("id", 9).set("customer_id", 1).set("cents", 1);
    let writes = [
        Write::update("purchase", 1).set("scan", numbers[1].clone()),
        Write::update("purchase", 2).set("scan", numbers[0].clone()),
        Write::delete("purchase", 3),
        renumbered.set("scan", numbers[2].clone()),
    ];
    database.repository().write_all(&writes).await.unwrap();

    let mut transaction = database.begin().await.unwrap();
    let undone = transaction.nested().await.unwrap();
    purchases.within(&undone).delete(1).await.unwrap();
    drop(undone);
    transaction.commit().await.unwrap();

    let snapshot = database.snapshot().await.unwrap();
    for (id, text) in [(1, "scan 2"), (2, "scan 1"), (9, "scan 3")] {
        let mut scan = purchases.within(&snapshot).open(id, Purchase::SCAN).await.unwrap();
        assert_eq!(scan.text().await.unwrap(), text);
    }
}

on_masters!([sqlite, postgres, mariadb]: the_manuals_statement_removes_what_others_left);

async fn the_manuals_statement_removes_what_others_left(kind: Kind) {
    let Shop { database, purchases, _subject: subject, .. } = shop(Layers::Sql(kind)).await;
    let transaction = database.begin().await.unwrap();
    for id in [1, 2] {
        let mut scan = purchases.within(&transaction).open(id, Purchase::SCAN).await.unwrap();
        scan.write("scan").await.unwrap();
    }
    transaction.commit().await.unwrap();
    subject.master.sql("DELETE FROM purchase WHERE id = 1");

    let mut manual = include_str!("../../docs/library.md").lines();
    let statement = manual.find(|line| line.starts_with("DELETE FROM nearcopy_lob")).unwrap();
    subject.master.sql(&statement.replace("FROM scan", "FROM purchase").replace("image", "scan"));
    let left =
        subject.master.sql("SELECT p.id FROM nearcopy_lob LEFT JOIN purchase p ON scan = lob");
    assert_eq!(left.trim(), "2");
}

/// It runs itself again, alone in a process, whose memory it can then measure.
#[tokio::test(flavor = "multi_thread")]
async fn a_value_of_200_mb_passes_in_little_memory() {
    const LENGTH: u64 = 200_000_000;
    if std::env::var_os("ALONE").is_none() {
        let printed = output(
            Command::new(std::env::current_exe().unwrap())
                .arg("a_value_of_200_mb")
                .env("ALONE", "1"),
        );
        return assert!(printed.contains("1 passed"), "{printed}");
    }
    let directory = tempfile::tempdir().unwrap();
    let local =
        nearcopy::Local::open(nearcopy::LocalOptions::new(directory.path()).memory(16 << 20))
            .await
            .unwrap();
    let database = Database::new(std::sync::Arc::new(local));
    database.storage().await.unwrap().insert(&customer("kim@example.org", "Oslo")).await.unwrap();
    let purchases = database.storage().await.unwrap();
    purchases.insert(&purchase(1, 0)).await.unwrap();
    let before = peak_memory("self");

    let transaction = database.begin().await.unwrap();
    purchases
        .within(&transaction)
        .open(1, Purchase::SCAN)
        .await
        .unwrap()
        .copy_from(tokio::io::repeat(7).take(LENGTH))
        .await
        .unwrap();

    transaction.commit().await.unwrap();

    let snapshot = database.snapshot().await.unwrap();
    let mut scan = purchases.within(&snapshot).open(1, Purchase::SCAN).await.unwrap();
    assert_eq!(scan.copy_to(tokio::io::sink()).await.unwrap(), LENGTH);
    let growth = peak_memory("self") - before;
    assert!(growth < LENGTH / 3, "it took {growth} bytes");
}
