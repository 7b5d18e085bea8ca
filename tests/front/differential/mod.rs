//! The front and the master get the same messages, and must reply with the same bytes.
//!
//! `NEARCOPY_STATEMENTS` is how many statements each test generates.

mod every_type;
mod generator;
mod keys;
mod pair;
mod protocol;
mod report;
mod samples;
mod schema;
mod settings;
mod traps;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use self::pair::Pair;
use self::protocol::Client;
use self::schema::Schema;
use crate::harness::{Front, Master, Wire};

const STATEMENTS: usize = 3000;
const STATEMENTS_PER_SETTING: usize = 50;
const LEAST_LOCAL_SHARE: f64 = 0.5;

fn connect(master: &Master) -> Wire {
    Wire::connect(master.server().port, &master.name)
}

/// A front of a loaded `master`, once it answers from `table`.
fn front_of(master: &Master, table: &str) -> Front {
    // A generic plan fails at Execute where a custom one fails at Bind. Which is used depends on
    // how often a connection has run the statement, and the front's runs it less often.
    let alter = format!("ALTER DATABASE {} SET", master.name);
    master.sql(&format!("{alter} plan_cache_mode = force_custom_plan; {alter} jit = off; ANALYZE"));

    let front = Front::ready(master, "");
    front.await_local(&mut front.connect(), &format!("SELECT count(*) FROM {table}"));
    front
}

fn compare_generated(master: &Master, tables: &[&str], rng: &mut StdRng) {
    let count = std::env::var("NEARCOPY_STATEMENTS").map_or(STATEMENTS, |n| n.parse().unwrap());
    let front = front_of(master, tables[0]);
    let schema = Schema::read(&mut connect(master), tables);
    let mut pair = Pair::new(connect(master), front.connect());
    let mut client = Client::new(connect(master));
    let mut shapes = Vec::new();
    let local_before = front.local_reads();

    for at in 0..count {
        if at % STATEMENTS_PER_SETTING == 0 {
            client.end_transaction(&mut pair, rng);
            client.close_statements_with_constants(&mut pair);
            pair.configure(settings::choose(rng));
        }

        // A front keeps plans by shape, so recent shapes come again with other values.
        let recent = &shapes[shapes.len().saturating_sub(40)..];
        let again = recent.choose(rng).copied().filter(|_| rng.random_bool(0.4));
        let shape = again.unwrap_or_else(|| rng.random());
        shapes.push(shape);

        client.run(&mut pair, &generator::statement(&schema, shape, rng.random()), rng);
    }
    client.end_transaction(&mut pair, rng);

    let share = (front.local_reads() - local_before) as f64 / count as f64;
    println!("{:.1}% of {count} statements were answered locally", 100.0 * share);
    report::print_reasons(&front.statements());
    pair.finish();
    assert!(share >= LEAST_LOCAL_SHARE, "only {share:.3} of the statements were answered locally");
}
