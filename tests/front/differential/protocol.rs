//! The ways in which drivers send a statement.

use std::collections::BTreeMap;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::generator::Statement;
use super::pair::{Order, Pair};
use super::schema::cells;
use crate::harness::{Message, Wire};

const TEXT: u16 = 0;
const BINARY: u16 = 1;

pub(super) struct Client {
    /// A third session, in which the master infers types and encodes values.
    encoder: Wire,
    oids: BTreeMap<String, u32>,
    /// The names of prepared statements, by their text and declared types.
    prepared: BTreeMap<(String, Vec<u32>), String>,
    names_given: usize,
}

/// What the master makes of a statement. It is empty for one that is refused.
#[derive(Default)]
struct Description {
    parameters: Vec<u32>,
    columns: u16,
}

impl Client {
    pub(super) fn new(mut encoder: Wire) -> Self {
        let types = encoder.sql("SELECT typname, oid FROM pg_type");
        let types = types.lines().filter_map(|line| line.split_once('|'));
        let oids = types.map(|(name, oid)| (name.into(), oid.parse().unwrap())).collect();
        Self { encoder, oids, prepared: BTreeMap::new(), names_given: 0 }
    }

    pub(super) fn run(&mut self, pair: &mut Pair, statement: &Statement, rng: &mut StdRng) {
        if pair.status == b'I' && rng.random_bool(0.05) {
            let begin = ["BEGIN", "begin;", "START TRANSACTION", "BEGIN READ ONLY"];
            pair.command(begin.choose(rng).unwrap());
        }

        if statement.parameters.is_empty() && rng.random_bool(0.7) {
            pair.compare(&statement.text, &[Message::query(&statement.text)], statement.order);
        } else {
            self.run_extended(pair, statement, rng);
        }

        if rng.random_bool(if pair.status == b'E' { 0.8 } else { 0.3 }) {
            self.end_transaction(pair, rng);
        }
    }

    pub(super) fn end_transaction(&self, pair: &mut Pair, rng: &mut StdRng) {
        if pair.status != b'I' {
            pair.command(["COMMIT", "COMMIT", "ROLLBACK", "END"].choose(rng).unwrap());
        }
    }

    /// The master reads a prepared statement's constants anew whenever it drops its cached
    /// analysis, so their meaning after a change of settings is not defined.
    pub(super) fn close_statements_with_constants(&mut self, pair: &mut Pair) {
        let has_constants = |text: &str| {
            ["'", "$$", "$q$", "null"].iter().any(|mark| text.to_lowercase().contains(mark))
        };
        let closed = self.prepared.extract_if(.., |(text, _), _| has_constants(text));
        let closes = closed.map(|(_, name)| Message::close('S', &name));
        pair.compare("Close", &Vec::from_iter(closes.chain([Message::sync()])), Order::Total);
    }

    fn run_extended(&mut self, pair: &mut Pair, statement: &Statement, rng: &mut StdRng) {
        let Statement { text, parameters, order } = statement;
        let declared =
            parameters.iter().map(|it| it.declared.as_ref().map_or(0, |ty| self.oids[ty]));
        let key = (text.clone(), Vec::from_iter(declared));
        let description = self.describe(text, &key.1);

        let known = self.prepared.get(&key).cloned();
        let name = known.clone().unwrap_or_else(|| self.name(rng.random_bool(0.4)));
        let mut messages =
            Vec::from_iter(known.is_none().then(|| Message::parse(&name, text, &key.1)));
        match rng.random_range(0..6) {
            0 => messages.push(Message::describe('S', &name)),
            1 => messages.extend([Message::describe('S', &name), Message::flush()]),
            2 => messages.extend([Message::describe('S', &name), Message::sync()]),
            _ => {}
        }

        let values = self.values(statement, &description, rng);
        let formats = match rng.random_range(0..8) {
            0..3 => vec![],
            3 => vec![TEXT],
            4..6 => vec![BINARY],
            _ => (0..description.columns).map(|_| rng.random_range(TEXT..=BINARY)).collect(),
        };
        let portal = self.name(rng.random_bool(0.2));
        messages.push(Message::bind(&portal, &name, &values, &formats));
        messages.extend(execution(&portal, *order, pair.status == b'T', rng));

        let value_formats = Vec::from_iter(values.iter().map(|(format, _)| format));
        let title = format!(
            "{text}\n  statement {name:?}, portal {portal:?}, result formats {formats:?}\n  \
             parameters {parameters:?} in formats {value_formats:?}"
        );
        let replies = pair.compare(&title, &messages, *order);
        if !name.is_empty() && replies.iter().any(|reply| reply.tag == b'1') {
            self.prepared.insert(key, name);
        }
    }

    fn name(&mut self, is_named: bool) -> String {
        self.names_given += 1;
        if is_named { format!("n{}", self.names_given) } else { String::new() }
    }

    fn describe(&mut self, text: &str, types: &[u32]) -> Description {
        let messages =
            [Message::parse("", text, types), Message::describe('S', ""), Message::sync()];
        let mut description = Description::default();
        for Message { tag, body } in self.encoder.exchange(&messages) {
            if tag == b't' {
                let (oids, _) = body[2..].as_chunks();
                description.parameters = oids.iter().copied().map(u32::from_be_bytes).collect();
            } else if tag == b'T' {
                description.columns = u16::from_be_bytes([body[0], body[1]]);
            }
        }
        description
    }

    /// The parameters with their formats. An ill-formed one has no binary form, and stays text.
    fn values(
        &mut self,
        statement: &Statement,
        description: &Description,
        rng: &mut StdRng,
    ) -> Vec<(u16, Option<Vec<u8>>)> {
        let binary_share = *[0.0, 0.5, 1.0].choose(rng).unwrap();
        let mut values = Vec::new();
        for (at, parameter) in statement.parameters.iter().enumerate() {
            let text = (TEXT, parameter.value.clone().map(String::into_bytes));
            let ty = description.parameters.get(at).filter(|_| rng.random_bool(binary_share));
            values.push(ty.and_then(|&ty| self.encode(ty, &text)).unwrap_or(text));
        }
        values
    }

    fn encode(&mut self, ty: u32, text: &(u16, Option<Vec<u8>>)) -> Option<(u16, Option<Vec<u8>>)> {
        let replies = self.encoder.exchange(&[
            Message::parse("", "SELECT $1", &[ty]),
            Message::bind("", "", std::slice::from_ref(text), &[BINARY]),
            Message::execute("", 0),
            Message::sync(),
        ]);
        replies.iter().find(|reply| reply.tag == b'D').map(|row| (BINARY, cells(row).remove(0)))
    }
}

/// What follows Bind.
fn execution(portal: &str, order: Order, in_transaction: bool, rng: &mut StdRng) -> Vec<Message> {
    let mut messages = Vec::from_iter(rng.random_bool(0.7).then(|| Message::describe('P', portal)));

    let is_in_parts =
        order == Order::Total && rng.random_bool(if portal.is_empty() { 0.1 } else { 0.8 });
    for _ in 0..if is_in_parts { rng.random_range(1..4) } else { 0 } {
        messages.push(Message::execute(portal, *[1, 1, 2, 5, 50].choose(rng).unwrap()));
        // Only a transaction keeps a portal beyond a Sync. If the Parse has failed, no name
        // would mean an earlier statement's portal, which no driver goes on with.
        let may_sync = in_transaction && !portal.is_empty();
        messages.extend((may_sync && rng.random()).then(Message::sync));
    }
    if !is_in_parts || rng.random() {
        messages.push(Message::execute(portal, 0));
    }

    messages.extend(rng.random_bool(0.1).then(|| Message::close('P', portal)));
    messages.push(Message::sync());
    messages
}
