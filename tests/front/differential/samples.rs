//! Generated statements on Pagila.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use crate::harness::{Kind, Master, output, seeded};

on_masters!([postgres, postgres18]: replies_on_pagila_equal_the_masters);

const TABLES: &str = "actor address category city country customer film film_actor film_category \
                      inventory language payment rental staff store";

async fn replies_on_pagila_equal_the_masters(kind: Kind) {
    let master = Master::new(kind, "");
    let folder =
        std::env::var("NEARCOPY_SAMPLES").expect("NEARCOPY_SAMPLES names the folder of samples");
    let packed = Path::new(&folder).join("pagila/pagila.postgres.sql.gz");
    std::fs::write(master.path("dump"), output(Command::new("zcat").arg(packed))).unwrap();
    output(master.client().stdin(File::open(master.path("dump")).unwrap()));

    super::compare_generated(&master, &Vec::from_iter(TABLES.split(' ')), &mut seeded());
}
