//! Statements that PostgreSQL reads otherwise than one might think.

use super::pair::{Order, Pair};
use super::{connect, every_type, front_of, report, settings};
use crate::harness::{Kind, Message, seeded};

on_masters!([postgres, postgres18]: replies_equal_the_masters);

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
