//! A SQLite file that an application and its operator use too.

use std::time::{Duration, SystemTime};

use nearcopy::backend::SourceCapability;
use nearcopy::capability::{ResyncCapability, TableState};
use nearcopy::{ErrorKind, RepositoryExt, SqlOptions, Write};
use sqlx::{Connection, Executor, SqliteConnection};

use super::{ONE_ROW, objections, open};
use crate::harness::{Kind, Master, Stack, eventually};

on_masters!([sqlite]:
    a_restored_file_stays_restored,
    each_commit_is_noticed_and_quiet_costs_no_resync,
    no_connection_is_closed_between_an_applications_writes,
    check_warns_of_a_rollback_journal,
    math_functions_work_and_virtual_tables_are_listed,
);

async fn watching(master: &Master) -> Stack {
    Stack::with(master, |_, options| {
        options.watch = true;
        options.probe_every = Duration::from_millis(50);
    })
    .await
}

async fn a_restored_file_stays_restored(kind: Kind) {
    for is_renamed in [true, false] {
        let master = Master::new(kind, ONE_ROW);
        let [file, log, backup] =
            ["master.db", "master.db-wal", "backup"].map(|name| master.path(name));
        master.sql(&format!("VACUUM INTO '{}'", backup.display()));
        let stack = watching(&master).await;

        let mut application = SqliteConnection::connect(&master.url).await.unwrap();
        application.execute("UPDATE t SET n = 2").await.unwrap();
        eventually("the write arrives", async || stack.row("t", 1).await["n"] == 2).await;
        application.close().await.unwrap();
        eventually("the log is gone", async || !log.exists()).await;

        match is_renamed {
            true => std::fs::rename(backup, file).unwrap(),
            false => _ = std::fs::copy(backup, file).unwrap(),
        }
        eventually("the backup is served", async || stack.row("t", 1).await["n"] == 1).await;
        assert_eq!(master.sql("SELECT n FROM t"), "1");
    }
}

async fn each_commit_is_noticed_and_quiet_costs_no_resync(kind: Kind) {
    for (journal, stays_open) in [("WAL", true), ("WAL", false), ("DELETE", true)] {
        let master = Master::new(kind, &format!("PRAGMA journal_mode = {journal}; {ONE_ROW}"));
        let stack = watching(&master).await;
        let await_current = async || {
            let since = Some(SystemTime::now());
            eventually("the age moves", async || stack.table_status("t").current_as_of > since)
                .await;
        };

        let mut application = None;
        for n in 2..8 {
            if application.is_none() {
                application = Some(SqliteConnection::connect(&master.url).await.unwrap());
            }
            application.as_mut().unwrap().execute("UPDATE t SET n = n + 1").await.unwrap();
            if let Some(application) = application.take_if(|_| !stays_open) {
                application.close().await.unwrap();
            }
            await_current().await;
            assert_eq!(stack.row("t", 1).await["n"], n, "{journal}");
        }

        let resyncs = stack.require::<dyn ResyncCapability>().unwrap();
        let last_resync = || resyncs.jobs().last().map(|job| job.report().id);
        eventually("the age moves with no resync", async || {
            let before = last_resync();
            for _ in 0..5 {
                await_current().await;
            }
            last_resync() == before
        })
        .await;
    }
}

async fn no_connection_is_closed_between_an_applications_writes(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let source = open(&master.url).await.unwrap().require::<dyn SourceCapability>().unwrap();
    for _ in 0..20 {
        master.sql("UPDATE t SET n = n + 1");
        assert!(master.path("master.db-wal").exists(), "the application was the last to close");
        source.probe().await.unwrap();
    }
}

async fn check_warns_of_a_rollback_journal(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    assert_eq!(objections(SqlOptions::new(&master.url)).await, "");
    let master = Master::new(kind, &format!("PRAGMA journal_mode = DELETE; {ONE_ROW}"));
    assert!(objections(SqlOptions::new(&master.url)).await.contains("journal_mode = WAL"));
}

async fn math_functions_work_and_virtual_tables_are_listed(kind: Kind) {
    let master = Master::new(
        kind,
        "CREATE TABLE t (id integer PRIMARY KEY, x real CHECK (x = floor(x)), root AS (sqrt(x)));
         CREATE VIRTUAL TABLE words USING fts5 (body)",
    );
    let stack = Stack::new(&master).await;

    stack.write(&Write::insert("t").set("x", 9)).await.unwrap();
    assert_eq!(stack.row("t", 1).await["root"], 3.0);
    let refused = stack.write(&Write::insert("t").set("x", 1.5)).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Constraint);

    let words = stack.table_status("words");
    assert!(words.state == TableState::Skipped && words.reason.unwrap().contains("virtual"));
}
