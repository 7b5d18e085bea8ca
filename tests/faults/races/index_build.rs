//! The store really builds an index, and writes must go on meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use nearcopy::Write;

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master, Point, eventually};

// On MariaDB a new index has the table copied again.
on_masters!([sqlite, postgres]: writes_go_on);
on_masters!([postgres]: writes_go_on_with_a_feed);

const SCHEMA: &str = "
    CREATE TABLE big (id integer PRIMARY KEY, n integer);
    CREATE TABLE small (id integer PRIMARY KEY, n integer); INSERT INTO small VALUES (1, 0)";

/// More than can slip in between the call to the store and its taking a lock.
const ROUNDS: usize = 5;
/// On a busy machine one build may be over before that many rounds are.
const BUILDS: usize = 5;

#[derive(Default)]
struct Builds {
    begun: AtomicUsize,
    ended: AtomicUsize,
}

impl Builds {
    fn watch(rig: &Rig) -> Arc<Self> {
        let builds = Arc::<Self>::default();
        let counts = builds.clone();
        rig.tap.on(move |point| {
            match point {
                Point::Altering => counts.begun.fetch_add(1, SeqCst),
                Point::Altered => counts.ended.fetch_add(1, SeqCst),
                _ => return None,
            };
            None
        });
        builds
    }
}

/// How many times both tables are written while the copy builds its index of this `number`.
async fn rounds_during_build(rig: &Rig, builds: &Builds, number: usize) -> usize {
    rig.master.sql(&format!("CREATE INDEX by_n_{number} ON big (n)"));
    eventually("the build begins", async || builds.begun.load(SeqCst) >= number).await;

    let mut rounds = 0;
    loop {
        for table in ["small", "big"] {
            rig.stack.write(&Write::update(table, 1).increment("n", 1)).await.unwrap();
        }
        if builds.ended.load(SeqCst) >= number {
            return rounds;
        }
        rounds += 1;
    }
}

async fn write_during_builds(kind: Kind, feed: Feed) {
    let master = Master::new(kind, SCHEMA);
    master.generate("big", "i, i * 7919 % 10007", 60_000);
    let rig = Rig::open(master, feed).await;
    let builds = Builds::watch(&rig);

    let mut counts = Vec::new();
    while counts.last().is_none_or(|rounds| *rounds < ROUNDS) {
        assert!(counts.len() < BUILDS, "the rounds of writes during each build were {counts:?}");
        counts.push(rounds_during_build(&rig, &builds, counts.len() + 1).await);
    }
    assert_eq!(rig.stack.repairs().await, [0; 3]);
}

async fn writes_go_on(kind: Kind) {
    write_during_builds(kind, Feed::Off).await;
}

async fn writes_go_on_with_a_feed(kind: Kind) {
    write_during_builds(kind, Feed::Awaited).await;
}
