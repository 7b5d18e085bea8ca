//! What a run prints.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::Message;

const REASONS_SHOWN: usize = 25;

/// The first messages that differ, around the first byte that does.
pub(super) fn first_difference(master: &[Message], front: &[Message]) -> String {
    let at = common_length(master, front);
    let byte =
        master.get(at).zip(front.get(at)).map_or(0, |(a, b)| common_length(&a.body, &b.body));
    let from = byte.saturating_sub(60);

    let show = |replies: &[Message]| {
        let excerpt = replies.get(at).map_or("nothing".into(), |reply| {
            let body = &reply.body[from..reply.body.len().min(from + 180)];
            format!("{:?}", Message::new(reply.tag, body))
        });
        format!("({} rows) {excerpt}", replies.iter().filter(|reply| reply.tag == b'D').count())
    };
    format!("  reply {at}, from byte {from}:\n  master {}\n  front  {}", show(master), show(front))
}

fn common_length<T: PartialEq>(a: &[T], b: &[T]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Says why the front passed statements on, given the entries of `/v1/statements`.
pub(super) fn print_reasons(statements: &[Value]) {
    for field in ["cause", "reason"] {
        let mut totals = BTreeMap::<&str, u64>::new();
        for reason in statements.iter().flat_map(|entry| entry["reasons"].as_array().unwrap()) {
            *totals.entry(reason[field].as_str().unwrap()).or_default() +=
                reason["count"].as_u64().unwrap();
        }

        let mut totals = Vec::from_iter(totals);
        totals.sort_by_key(|&(_, count)| Reverse(count));
        println!("Passed on, by {field}:");
        for (text, count) in totals.iter().take(REASONS_SHOWN) {
            println!("{count:8} {text}");
        }
    }
}
