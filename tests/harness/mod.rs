//! Throw-away servers, sidecars and stacks.

mod browser;
mod events;
mod front;
mod kind;
mod lent;
mod master;
mod offering;
mod proxy;
mod server;
mod sidecar;
mod stack;
mod tap;
mod valve;
mod wire;

use std::process::Command;
use std::time::{Duration, Instant};

pub(crate) use browser::Browser;
pub(crate) use events::Events;
pub(crate) use front::Front;
pub(crate) use kind::Kind;
pub(crate) use lent::lent_pages;
pub(crate) use master::Master;
pub(crate) use offering::Offering;
pub(crate) use proxy::{Fault, Proxy};
use rand::SeedableRng;
pub(crate) use server::{Nats, Pooler, Server, certificate, hand_over, postgres_program};
pub(crate) use sidecar::{Reply, Sidecar, nearcopy};
pub(crate) use stack::{Stack, follow, json};
pub(crate) use tap::{Gate, Point, Tap};
pub(crate) use valve::{Jump, Valve};
pub(crate) use wire::{Message, Wire};

/// Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `condition` holds.
#[track_caller]
pub(crate) fn until(what: &str, condition: impl FnMut() -> bool) {
    until_within(PATIENCE, what, condition);
}

/// The same, for work that can itself take much of [`PATIENCE`] on a busy machine.
#[track_caller]
pub(crate) fn until_within(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < limit, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) async fn eventually(what: &str, condition: impl AsyncFnMut() -> bool) {
    assert!(comes_true(condition).await, "gave up waiting until {what}");
}

/// The same, for a test that has more to say if `condition` never holds.
pub(crate) async fn comes_true(mut condition: impl AsyncFnMut() -> bool) -> bool {
    let began = Instant::now();
    while !condition().await {
        if began.elapsed() > PATIENCE {
            return false;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    true
}

/// Runs `work`, which must not hang.
pub(crate) async fn within_patience<T>(what: &str, work: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(PATIENCE, work).await;
    result.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

/// A generator from `NEARCOPY_SEED`, or else from a seed of its own, which it prints.
pub(crate) fn seeded() -> rand::rngs::StdRng {
    let seed = std::env::var("NEARCOPY_SEED")
        .map_or_else(|_| rand::random(), |seed| seed.parse().unwrap());
    println!("NEARCOPY_SEED={seed}");
    SeedableRng::seed_from_u64(seed)
}

/// What a command prints. It must succeed.
#[track_caller]
pub(crate) fn output(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; ops/test installs it"));
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed: {errors}{printed}");
    printed.trim_end_matches('\n').to_owned()
}

/// The most memory that a process has had, in bytes.
pub(crate) fn peak_memory(process: impl std::fmt::Display) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        << 10
}

/// Makes tests of functions that take a [`Kind`], one for each kind listed.
macro_rules! on_masters {
    ($kinds:tt: $($test:ident),+ $(,)?) => { $(on_masters!(@module $test $kinds);)+ };
    (@module $test:ident [$($kind:ident),+]) => {
        mod $test {
            $(on_masters!(@test $test $kind);)+
        }
    };
    (@test $test:ident sqlite) => { on_masters!(@function $test sqlite Sqlite); };
    (@test $test:ident postgres) => { on_masters!(@function #[ignore = "needs PostgreSQL"] $test postgres Postgres); };
    (@test $test:ident postgres18) => { on_masters!(@function #[ignore = "needs PostgreSQL 18"] $test postgres18 Postgres18); };
    (@test $test:ident mariadb) => { on_masters!(@function #[ignore = "needs MariaDB"] $test mariadb MariaDb); };
    (@test $test:ident mysql57) => { on_masters!(@function #[ignore = "needs MySQL 5.7"] $test mysql57 MySql57); };
    (@test $test:ident mysql84) => { on_masters!(@function #[ignore = "needs MySQL 8.4"] $test mysql84 MySql84); };
    (@function $(#[$attribute:meta])? $test:ident $name:ident $kind:ident) => {
        #[tokio::test(flavor = "multi_thread")]
        $(#[$attribute])?
        async fn $name() {
            super::$test($crate::harness::Kind::$kind).await;
        }
    };
}
