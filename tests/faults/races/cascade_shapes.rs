//! Cascades of one's own write that reach rows in a roundabout way. With no feed, each must be in
//! the copy when the write is acknowledged.

use nearcopy::{Query, Write};

use super::rig::{Feed, Rig};
use super::states::States;
use crate::harness::{Kind, Master, Point};

on_masters!([sqlite, postgres, mariadb]: a_parent_is_deleted_under_its_new_key);
// InnoDB has no SET DEFAULT.
on_masters!([sqlite, postgres]: a_child_gets_its_default_as_a_key);
on_masters!([sqlite, mariadb]: a_child_spells_its_parent_differently);

/// The rows of `tables` once `writes` are acknowledged.
async fn after(master: Master, writes: &[Write], tables: &[&str]) -> String {
    let rig = Rig::open(master, Feed::Off).await;
    let states = States::watch(&rig, tables.iter().map(|table| Query::new(*table))).await;

    let (_, commit) = rig.stack.write_all(writes).await.unwrap();
    assert!(commit.visible);
    states.now().await
}

async fn a_parent_is_deleted_under_its_new_key(kind: Kind) {
    let schema = "
        CREATE TABLE a (id integer PRIMARY KEY);
        CREATE TABLE b (id integer PRIMARY KEY, a integer, FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
        CREATE TABLE c (id integer PRIMARY KEY, b integer, FOREIGN KEY (b) REFERENCES b (id) ON DELETE CASCADE);
        INSERT INTO a VALUES (1), (2); INSERT INTO b VALUES (1, 1), (2, 2); INSERT INTO c VALUES (10, 1), (20, 2)";
    let writes = [Write::update("a", 1).set("id", 3), Write::delete("a", 3)];
    let rig = Rig::open(Master::new(kind, schema), Feed::Off).await;
    let states = States::watch(&rig, ["a", "b", "c"].map(Query::new)).await;

    // The grandchild is found gone between the two commits, and must not go alone.
    let gate = rig.tap.hold(|point| matches!(point, Point::Committed));
    let reader = async {
        gate.reached().await;
        assert!(rig.get_from_master("c", 10).await.is_none());
        gate.open();
    };
    let (written, ()) = tokio::join!(rig.stack.write_all(&writes), reader);

    assert!(written.unwrap().1.visible);
    assert_eq!(states.seen().await, ["1, 2; 1 1, 2 2; 10 1, 20 2", "2; 2 2; 20 2"]);
}

async fn a_child_gets_its_default_as_a_key(kind: Kind) {
    let schema = "
        CREATE TABLE a (id integer PRIMARY KEY);
        CREATE TABLE b (a integer NOT NULL DEFAULT 0, n integer NOT NULL, PRIMARY KEY (a, n),
            FOREIGN KEY (a) REFERENCES a (id) ON DELETE SET DEFAULT ON UPDATE SET DEFAULT);
        INSERT INTO a VALUES (0), (1); INSERT INTO b VALUES (1, 7)";

    for write in [Write::delete("a", 1), Write::update("a", 1).set("id", 5)] {
        assert_eq!(after(Master::new(kind, schema), &[write], &["b"]).await, "0 7");
    }
}

async fn a_child_spells_its_parent_differently(kind: Kind) {
    // MySQL wants one collation on both sides. SQLite goes by the parent's.
    let name = if kind == Kind::Sqlite { "text" } else { "CI" };
    let schema = format!(
        "CREATE TABLE a (name CI PRIMARY KEY);
        CREATE TABLE b (id integer PRIMARY KEY, a {name},
            FOREIGN KEY (a) REFERENCES a (name) ON DELETE CASCADE ON UPDATE CASCADE);
        INSERT INTO a VALUES ('abc'), ('def'), ('ghi');
        INSERT INTO b VALUES (1, 'ABC'), (2, 'DEF'), (3, 'GHI')"
    );
    let writes = [Write::delete("a", "abc"), Write::update("a", "def").set("name", "xyz")];

    assert_eq!(after(Master::new(kind, &schema), &writes, &["b"]).await, "2 xyz, 3 GHI");
}
