//! A seeded mix of DML, DDL, rollbacks and session settings. After each round, every table equals
//! the master's or does not claim to be current. `NEARCOPY_ROUNDS` sets how many there are.

mod mysql;
mod postgres;

use std::io::Write;
use std::process::Stdio;
use std::time::SystemTime;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::Watched;
use crate::harness::{Kind, Master, seeded};

on_masters!([postgres, postgres18, mariadb, mysql57, mysql84]: each_table_is_right_or_does_not_claim_to_be);

const TABLES: [&str; 3] = ["parent", "child", "other"];
const ROUNDS: usize = 20;

/// What sessions do on one kind of server. Each `#` becomes a small number, `@` a table, and `…`
/// some writes. Many statements fail, which is part of the mix.
struct Repertoire {
    schema: &'static str,
    settings: &'static [&'static str],
    writes: &'static [&'static str],
    transactions: &'static [&'static str],
    definitions: &'static [&'static str],
}

const WRITES: &[&str] = &[
    "INSERT INTO parent (id, n, body) VALUES (#, #, 'é#'), (1#, #, NULL)",
    "INSERT INTO child (id, parent, n) SELECT id + #, id, # FROM parent ORDER BY id LIMIT 2",
    "INSERT INTO other (id, n) VALUES (#, #)",
    "UPDATE @ SET n = n + 1",
    "UPDATE @ SET n = # WHERE id > #",
    "UPDATE @ SET id = id + 2# WHERE id = #",
    "UPDATE parent SET body = repeat('x#', 3000) WHERE id < #",
    "DELETE FROM @ WHERE id % 5 = # % 5",
];

impl Repertoire {
    fn session(&self, random: &mut StdRng) -> String {
        let count = random.random_range(0..3);
        let mut parts = Vec::from_iter(self.settings.choose_multiple(random, count).copied());
        for _ in 0..random.random_range(1..4) {
            let choices = [&["…"], self.transactions, self.transactions, self.definitions];
            parts.push(choices.choose(random).unwrap().choose(random).unwrap());
        }

        let mut script = String::new();
        for part in parts {
            let table = *TABLES.choose(random).unwrap();
            self.expand(part, table, random, &mut script);
            script += ";\n";
        }
        script
    }

    fn expand(&self, template: &str, table: &str, random: &mut StdRng, script: &mut String) {
        for letter in template.chars() {
            match letter {
                '#' => *script += &random.random_range(1..10).to_string(),
                '@' => *script += table,
                '…' => {
                    for at in 0..random.random_range(1..4) {
                        let writes = if random.random_ratio(2, 3) { WRITES } else { self.writes };
                        *script += if at == 0 { "" } else { "; " };
                        self.expand(writes.choose(random).unwrap(), table, random, script);
                    }
                }
                letter => script.push(letter),
            }
        }
    }
}

/// Runs all of `script` in one session, whatever fails.
fn run(master: &Master, script: &str) {
    let mut client = master.client();
    match master.kind.is_postgres() {
        true => client.args(["-v", "ON_ERROR_STOP=0", "-v", "ON_ERROR_ROLLBACK=on"]),
        false => client.arg("--force"),
    };
    let mut client =
        client.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    client.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    client.wait().unwrap();
}

async fn each_table_is_right_or_does_not_claim_to_be(kind: Kind) {
    let repertoire = if kind.is_postgres() { postgres::REPERTOIRE } else { mysql::REPERTOIRE };
    let rounds = std::env::var("NEARCOPY_ROUNDS").map_or(ROUNDS, |rounds| rounds.parse().unwrap());
    let mut random = seeded();
    let mut watched = Watched::new(Master::private(kind, repertoire.schema), &TABLES).await;

    let mut claims_with_rows = 0;
    for _ in 0..rounds {
        let sessions =
            Vec::from_iter((0..random.random_range(1..4)).map(|_| repertoire.session(&mut random)));
        let run_all = |master: &Master| sessions.iter().for_each(|script| run(master, script));
        if random.random_ratio(1, 6) {
            println!("-- while stopped\n{}", sessions.join("--\n"));
            watched = watched.restart(run_all).await;
        } else {
            println!("-- while running\n{}", sessions.join("--\n"));
            run_all(&watched.master);
        }

        let since = SystemTime::now();
        for table in TABLES {
            if watched.judge(table, since).await && watched.stack.table_status(table).rows > 0 {
                claims_with_rows += 1;
            }
        }
    }
    println!("{claims_with_rows} claims were judged");
    assert!(claims_with_rows > 0, "no table ever claimed to be current");
}
