//! A transaction writes a row before a new column is noticed, and commits once the copy has that
//! column. The row that the master returned lacks its value.

use nearcopy::capability::CatalogCapability;
use nearcopy::{RepositoryExt, TransactionOptions, Write};

use super::rig::{Feed, Rig};
use crate::harness::{Kind, Master, eventually};

on_masters!([postgres, mariadb]: the_row_gets_the_new_column);

async fn the_row_gets_the_new_column(kind: Kind) {
    let schema = "CREATE TABLE t (id integer PRIMARY KEY, n integer); INSERT INTO t VALUES (1, 0)";
    let rig = Rig::open(Master::new(kind, schema), Feed::Off).await;
    rig.master.sql("ALTER TABLE t ADD COLUMN extra integer DEFAULT 7");

    let transaction = rig.stack.begin(TransactionOptions::default()).await.unwrap();
    transaction.write(&Write::update("t", 1).set("n", 1)).await.unwrap();
    rig.stack.require::<dyn CatalogCapability>().unwrap().refresh().await.unwrap();
    eventually("the copy has the column", async || {
        rig.stack.table("t").is_ok_and(|table| table.position("extra").is_ok())
    })
    .await;

    assert!(transaction.commit().await.unwrap().visible);
    let row = rig.stack.row("t", 1).await;
    assert!(row["n"] == 1 && row["extra"] == 7, "{row:?}");
}
