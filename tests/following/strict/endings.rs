//! How a logged transaction ends.

use std::sync::Arc;

use futures::{FutureExt, StreamExt};
use nearcopy::RepositoryExt;
use nearcopy::capability::{ChangeKind, ChangeStreamCapability};

use super::Watched;
use crate::harness::{Kind, Master};

on_masters!([mariadb, mysql57, mysql84]:
    what_was_rolled_back_never_shows, a_rollback_leaves_what_cannot_be_undone, xa_arrives_when_it_commits,
    xa_that_was_prepared_before_the_start_arrives, a_large_transaction_can_end_in_any_way, xa_arrives_in_a_table_that_is_new);
on_masters!([postgres, postgres18]: a_prepared_transaction_arrives_when_it_commits);

const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, n integer, pad text); INSERT INTO t VALUES (1, 1, ''), (2, 2, '');";
/// With it, MariaDB logs the rows of a transaction that is rolled back.
const TEMPORARY: &str = "CREATE TEMPORARY TABLE scratch (i integer)";

async fn watch(kind: Kind) -> Watched {
    Watched::new(Master::new(kind, TABLE), &["t"]).await
}

/// Tells, when it is called, whether the copy has had a row with a negative `n`.
fn spy(watched: &Watched) -> impl FnOnce() -> bool + use<> {
    let stream: Arc<dyn ChangeStreamCapability> = watched.stack.require().unwrap();
    let mut changes = stream.subscribe(None);
    move || {
        let mut events =
            std::iter::from_fn(|| tokio::task::unconstrained(changes.next()).now_or_never()?);
        events.any(|event| match event.kind {
            ChangeKind::Row(written, _) => {
                written.new.is_some_and(|row| row.to_json().contains(r#""n":-"#))
            }
            _ => false,
        })
    }
}

async fn what_was_rolled_back_never_shows(kind: Kind) {
    // On a shared server, another test's statements would have the table resynced.
    let watched = Watched::new(Master::private(kind, TABLE), &["t"]).await;
    let (has_shown, rescans) = (spy(&watched), watched.count_rescans());
    for statements in [
        format!("BEGIN; {TEMPORARY}; UPDATE t SET n = -1; ROLLBACK"),
        format!("{TEMPORARY}; BEGIN; DELETE FROM t; DROP TEMPORARY TABLE scratch; ROLLBACK"),
        format!("BEGIN; {TEMPORARY}; INSERT INTO t VALUES (3, -1, '')"),
        format!(
            "BEGIN; UPDATE t SET n = 5 WHERE id = 1; SAVEPOINT a; UPDATE t SET n = -1; SAVEPOINT b; {TEMPORARY};
            ROLLBACK TO SAVEPOINT A; INSERT INTO t VALUES (4, 4, ''); COMMIT"
        ),
    ] {
        watched.survives(&statements, &["t"]).await;
    }
    assert!(!has_shown());
    assert_eq!(rescans.await, 0);
}

async fn a_rollback_leaves_what_cannot_be_undone(kind: Kind) {
    let schema = format!("{TABLE} CREATE TABLE plain (id integer PRIMARY KEY) ENGINE = MyISAM");
    let watched = Watched::new(Master::new(kind, &schema), &["t", "plain"]).await;
    let has_shown = spy(&watched);
    for statements in [
        "BEGIN; UPDATE t SET n = -1; INSERT INTO plain VALUES (1); ROLLBACK",
        "BEGIN; UPDATE t SET n = 7; SAVEPOINT a; UPDATE t SET n = -1; INSERT INTO plain VALUES (2); ROLLBACK TO a; COMMIT",
        "BEGIN; UPDATE t SET n = 8; SAVEPOINT e; UPDATE t SET n = -1; INSERT INTO plain VALUES (3); ROLLBACK TO é; COMMIT",
    ] {
        watched.survives(statements, &["t", "plain"]).await;
    }
    assert!(!has_shown());
}

fn xa(master: &Master, name: &str, work: &str, end: &str) -> String {
    let xid = format!("'{}', '{name}'", master.name);
    format!("XA START {xid}; {work}; XA END {xid}; {}", end.replace('?', &xid))
}

async fn xa_arrives_when_it_commits(kind: Kind) {
    let watched = Watched::new(Master::private(kind, TABLE), &["t"]).await;
    let master = &watched.master;
    let (has_shown, rescans) = (spy(&watched), watched.count_rescans());
    for statements in [
        xa(master, "one", "UPDATE t SET n = 3", "XA COMMIT ? ONE PHASE"),
        xa(master, "two", "UPDATE t SET n = 4", "XA PREPARE ?; XA COMMIT ?"),
        xa(master, "kept", "UPDATE t SET n = 5 WHERE id = 1", "XA PREPARE ?"),
        xa(master, "dropped", "UPDATE t SET n = -1 WHERE id = 2", "XA PREPARE ?"),
        "INSERT INTO t VALUES (3, 3, '')".to_owned(),
        format!("XA ROLLBACK '{}', 'dropped'", master.name),
        format!("XA COMMIT '{}', 'kept'", master.name),
    ] {
        watched.survives(&statements, &["t"]).await;
    }
    assert!(!has_shown());
    assert_eq!(rescans.await, 0);
}

async fn xa_that_was_prepared_before_the_start_arrives(kind: Kind) {
    let watched = Watched::new(Master::private(kind, TABLE), &["t"]).await;
    watched
        .survives(&xa(&watched.master, "early", "UPDATE t SET n = 5", "XA PREPARE ?"), &["t"])
        .await;

    let watched = watched.restart(|_| {}).await;
    watched.survives(&format!("XA COMMIT '{}', 'early'", watched.master.name), &["t"]).await;
}

async fn xa_arrives_in_a_table_that_is_new(kind: Kind) {
    let watched = Watched::new(Master::private(kind, TABLE), &["t"]).await;
    let prepare = xa(&watched.master, "new", "INSERT INTO u VALUES (1, 1, '')", "XA PREPARE ?");
    watched.survives(&format!("CREATE TABLE u LIKE t; {prepare}"), &["u"]).await;
    watched.survives(&format!("XA COMMIT '{}', 'new'", watched.master.name), &["u"]).await;
}

async fn a_large_transaction_can_end_in_any_way(kind: Kind) {
    let watched = watch(kind).await;
    let master = &watched.master;
    master.generate("t", "i + 2, 0, repeat('x', 10000)", 1200);
    watched.assert_right_once_current(&["t"]).await;

    for statements in [
        format!("BEGIN; {TEMPORARY}; UPDATE t SET n = -1; ROLLBACK"),
        format!(
            "BEGIN; UPDATE t SET n = 3 WHERE id = 1; SAVEPOINT a; {TEMPORARY}; UPDATE t SET n = -1; ROLLBACK TO a; COMMIT"
        ),
        xa(master, "one", "UPDATE t SET n = 4", "XA COMMIT ? ONE PHASE"),
        xa(master, "two", "UPDATE t SET n = 5", "XA PREPARE ?; XA COMMIT ?"),
        xa(master, "back", "UPDATE t SET n = -1", "XA PREPARE ?; XA ROLLBACK ?"),
    ] {
        watched.survives(&statements, &["t"]).await;
    }
}

async fn a_prepared_transaction_arrives_when_it_commits(kind: Kind) {
    // While one is prepared, no other test could make a slot on the server.
    let watched = Watched::new(Master::private(kind, TABLE), &["t"]).await;
    let has_shown = spy(&watched);
    for statements in [
        "BEGIN; UPDATE t SET n = 5 WHERE id = 1; SAVEPOINT a; UPDATE t SET n = -1; ROLLBACK TO a; PREPARE TRANSACTION 'kept'",
        "BEGIN; INSERT INTO t VALUES (3, -1); PREPARE TRANSACTION 'dropped'",
        "ROLLBACK PREPARED 'dropped'",
        "COMMIT PREPARED 'kept'",
    ] {
        watched.survives(statements, &["t"]).await;
    }
    assert!(!has_shown());
}
