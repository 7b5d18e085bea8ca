//! A table is right whenever it claims to be current, whatever the master leaves out of its log.
//!
//! No resync is scheduled here, and the audit is off, so each repair is the feed's own doing.

mod ages;
mod endings;
mod harmless;
mod histories;
mod omissions;
mod out_of_sight;
mod printing;
mod random;
mod rereads;
mod statements;

use std::time::SystemTime;

use futures::{FutureExt, StreamExt};
use nearcopy::capability::{
    Cause, ChangeKind, ChangeStreamCapability, CheckCapability, HealthCapability, ResyncCapability,
    Severity, TableState,
};
use nearcopy::{Follow, Query, Reader, RepositoryExt, Row, Sql, SqlOptions};

use super::await_followed;
use crate::harness::{Master, Stack, comes_true};

const NOT_FOLLOWED: &str = "not followed";

/// A stack that follows a master, and the means to judge it.
pub(super) struct Watched {
    pub(super) stack: Stack,
    pub(super) master: Master,
}

impl Watched {
    /// Starts following, and waits until `tables` are followed.
    async fn new(master: Master, tables: &[&str]) -> Self {
        let stack = Stack::following(&master).await;
        for table in tables {
            await_followed(&stack, table).await;
        }
        Self { stack, master }
    }

    /// Stops the stack, does `meanwhile`, and starts it again.
    async fn restart(self, meanwhile: impl FnOnce(&Master)) -> Self {
        let Self { stack, master } = self;
        stack.close().await;
        meanwhile(&master);
        Self { stack: Stack::following(&master).await, master }
    }

    /// Runs `statements` by the backdoor, and requires `tables` to be right once they claim to be.
    async fn survives(&self, statements: &str, tables: &[&str]) {
        println!("{statements}");
        self.master.sql(statements);
        self.assert_right_once_current(tables).await;
    }

    /// Waits until `tables` are followed again, and judges each as soon as it claims to be current.
    async fn assert_right_once_current(&self, tables: &[&str]) {
        let since = SystemTime::now();
        for table in tables {
            assert!(self.judge(table, since).await, "{:?}", self.stack.table_status(table));
            await_followed(&self.stack, table).await;
        }
    }

    /// Waits until `table` is left out for a reason that has `words`. `check` must have them too.
    async fn assert_left_out(&self, table: &str, words: &str) {
        let is_told = async || self.is_left_out(table, words);
        assert!(comes_true(is_told).await, "{:?}", self.stack.table_status(table));
        assert!(!self.stack.table_status(table).followed);
        assert!(self.check_complains_of(words).await, "check does not say {words:?}");
    }

    async fn check_complains_of(&self, words: &str) -> bool {
        let findings = self.stack.require::<dyn CheckCapability>().unwrap().check().await;
        findings
            .iter()
            .any(|finding| finding.severity != Severity::Ok && finding.message.contains(words))
    }

    /// Waits until `table` claims to have every change from before `since`, and requires it to
    /// equal the master's then. Returns `false` if it is left out instead.
    async fn judge(&self, table: &str, since: SystemTime) -> bool {
        let claims = || {
            let status = self.stack.table_status(table);
            status.state == TableState::Ready && status.current_as_of > Some(since)
        };
        let is_decided = async || claims() || self.is_left_out(table, "");
        assert!(comes_true(is_decided).await, "{table} is not current: {}", self.describe());
        if !claims() {
            return false;
        }

        let copied = rows(&*self.stack, table).await;
        assert_eq!(copied, self.rows_on_master(table).await, "{table} claims to be current");
        true
    }

    /// Counts the resyncs and new copies from now until the future is awaited.
    fn count_rescans(&self) -> impl Future<Output = usize> {
        let resyncs = self.stack.require::<dyn ResyncCapability>().unwrap();
        let before = resyncs.jobs().len();
        let mut changes =
            self.stack.require::<dyn ChangeStreamCapability>().unwrap().subscribe(None);
        async move {
            let mut rescans = resyncs.jobs().len() - before;
            while let Some(Some(event)) = tokio::task::unconstrained(changes.next()).now_or_never()
            {
                rescans += usize::from(matches!(event.kind, ChangeKind::Reset(_, Cause::Resync)));
            }
            rescans
        }
    }

    fn describe(&self) -> String {
        let status = self.stack.require::<dyn HealthCapability>().unwrap().status();
        let resyncs = self.stack.require::<dyn ResyncCapability>().unwrap().jobs();
        format!("{status:?}\nthe last resync: {:?}", resyncs.last().map(|job| job.report()))
    }

    fn is_left_out(&self, table: &str, words: &str) -> bool {
        let reason = self.stack.table_status(table).reason.unwrap_or_default();
        reason.starts_with(NOT_FOLLOWED) && reason.contains(words)
    }

    async fn rows_on_master(&self, table: &str) -> Vec<String> {
        rows(&Sql::open(SqlOptions::new(&self.master.url)).await.unwrap(), table).await
    }
}

async fn rows(reader: &dyn Reader, table: &str) -> Vec<String> {
    Query::new(table).all(reader).await.unwrap().iter().map(Row::to_json).collect()
}

/// A stack that follows as the role `app`, whose password is `x`.
async fn following_as_app(master: &Master) -> Stack {
    Stack::with(master, |sql, _| {
        sql.url = sql.url.replace("postgres@", "app:x@").replace("root@", "app:x@");
        sql.follow = Some(Follow::new("nearcopy_app"));
    })
    .await
}
