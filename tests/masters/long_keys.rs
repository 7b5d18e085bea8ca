//! A stretch of digests is bounded by the bytes of its keys.

use nearcopy::backend::SourceCapability;
use nearcopy::*;

use crate::harness::{Kind, Master};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: long_keys_make_short_stretches);

async fn long_keys_make_short_stretches(kind: Kind) {
    const ROWS: usize = 12_000;
    const LENGTH: usize = 2000;
    let master = Master::new(kind, "");
    let long = master.pick("", "text", "varchar(2000) CHARACTER SET ascii");
    master.sql(&format!("CREATE TABLE t (id {long} PRIMARY KEY)"));
    master.generate("t", &format!("rpad(concat(i), {LENGTH}, 'x')"), ROWS);

    let sql = Sql::open(SqlOptions::new(&master.url)).await.unwrap();
    let source = sql.require::<dyn SourceCapability>().unwrap();
    let digests = source.digests(&sql.table("t").unwrap()).await.unwrap().unwrap();
    let groups = Vec::from_iter(0..digests.groups());

    let mut after = None;
    let mut seen = 0;
    loop {
        let last = digests.stretch(after.as_ref(), 250_000).await.unwrap();
        let members = digests.members(&groups, after.as_ref(), last.as_ref()).await.unwrap();
        assert!(members.len() * LENGTH <= 16 << 20, "{} members at once", members.len());
        seen += members.len();
        after = last;
        if after.is_none() {
            break;
        }
    }
    assert_eq!(seen, ROWS);
}
