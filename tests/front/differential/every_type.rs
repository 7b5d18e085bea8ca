//! Generated statements on a table of every type.

use rand::Rng;
use rand::rngs::StdRng;

use crate::harness::{Kind, Master, seeded};

on_masters!([postgres, postgres18]: replies_equal_the_masters);

/// A master with the tables `things` and `parts`.
pub(super) fn master(kind: Kind, rng: &mut StdRng) -> Master {
    let master = Master::new(kind, "");
    let (seed, tables) = (rng.random::<f64>(), include_str!("every_type.sql"));
    super::connect(&master).sql(&format!("SET TimeZone = UTC; SELECT setseed({seed}); {tables}"));
    master
}

async fn replies_equal_the_masters(kind: Kind) {
    let mut rng = seeded();
    super::compare_generated(&master(kind, &mut rng), &["things", "parts"], &mut rng);
}
