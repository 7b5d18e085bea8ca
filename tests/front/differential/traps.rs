//! Statements that PostgreSQL reads otherwise than one might think.

use super::pair::{Order, Pair};
use super::{connect, every_type, front_of, report, settings};
use crate::harness::{Kind, Master, Message, seeded};

on_masters!([postgres, postgres18]: replies_equal_the_masters);
on_masters!([postgres18]: a_constraint_that_is_not_valid_rules_out_no_null);

fn traps() -> impl Iterator<Item = (String, Order)> {
    let lines = include_str!("traps.sql").lines();
    lines.filter(|line| !line.is_empty() && !line.starts_with("-- ")).map(|line| {
        let order = if line.contains("ORDER BY") { Order::Total } else { Order::Any };
        (line.replace('␤', "\n"), order)
    })
}

async fn replies_equal_the_masters(kind: Kind) {
    let master = every_type::master(kind, &mut seeded());
    let front = front_of(&master, "things");
    let mut pair = Pair::new(connect(&master), front.connect());

    for setting in settings::ZONES.iter().chain(settings::OTHERS) {
        pair.configure(vec![setting]);
        for (sql, order) in traps() {
            pair.compare(&sql, &[Message::query(&sql)], order);
        }
    }

    pair.configure(Vec::new());
    for (sql, order) in traps() {
        for format in [0, 1] {
            let messages = [
                Message::parse("", &sql, &[]),
                Message::describe('S', ""),
                Message::bind("", "", &[], &[format]),
                Message::describe('P', ""),
                Message::execute("", 0),
                Message::sync(),
            ];
            pair.compare(&format!("{sql}\n  result format {format}"), &messages, order);
        }
    }

    println!("{} statements were answered locally", front.local_reads());
    report::print_reasons(&front.statements());
    pair.finish();
}

async fn a_constraint_that_is_not_valid_rules_out_no_null(kind: Kind) {
    let schema = "
        CREATE TABLE t (id integer PRIMARY KEY, n integer);
        INSERT INTO t VALUES (1, 10), (2, 20), (3, NULL);
        ALTER TABLE t ADD NOT NULL n NOT VALID";
    let master = Master::new(kind, schema);
    let front = front_of(&master, "t");

    for (order, first) in [("n NULLS FIRST", "3"), ("n DESC NULLS LAST", "2")] {
        let query = format!("SELECT id FROM t ORDER BY {order} LIMIT 1");
        assert_eq!(front.await_local(&mut front.connect(), &query), first);
    }
}
