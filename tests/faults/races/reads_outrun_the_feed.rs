//! The feed stays a few transactions behind, while reads from the master keep bringing a row ahead
//! of it. It must still apply what it gets, or every other table would stand still.

use nearcopy::backend::ChangeFeedCapability;
use nearcopy::{Key, RepositoryExt};

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master};

on_masters!([postgres, mariadb]: other_tables_go_on);

const LAG: usize = 3;
const MAX_TRANSACTIONS: usize = 30;
const SCHEMA: &str = "
    CREATE TABLE hot (id integer PRIMARY KEY, n integer); INSERT INTO hot VALUES (1, 0);
    CREATE TABLE other (id integer PRIMARY KEY, n integer); INSERT INTO other VALUES (1, 0)";

async fn other_tables_go_on(kind: Kind) {
    let rig = Rig::open(Master::new(kind, SCHEMA), Feed::Lagging).await;
    let feed = rig.stack.require::<dyn ChangeFeedCapability>().unwrap();
    rig.valve.hold();

    let mut positions = Vec::new();
    while rig.stack.row("other", 1).await["n"] == 0 {
        assert!(positions.len() < MAX_TRANSACTIONS, "the feed has applied nothing");
        rig.master.sql("BEGIN; UPDATE hot SET n = n + 1; UPDATE other SET n = n + 1; COMMIT");
        positions.push(feed.barrier().await.unwrap());

        let snapshot = rig.freshness().read_master().await.unwrap();
        if let Err(error) = snapshot.get("hot", &Key::from(1)).await {
            assert!(error.is_retryable(), "{error:?}");
        }
        if let Some(position) = positions.iter().rev().nth(LAG) {
            rig.valve.hold_from(*position);
        }
    }
}
