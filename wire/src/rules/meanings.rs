//! What a statement may do by naming a function, a view, or a table with triggers.
//!
//! Names count without their schemas and arguments, so each stands for the worst that has it.

use foldhash::HashMap;
use nearcopy_core::backend::{Definitions, Routine, Volatility};

use super::steady;
use crate::sql::{Effects, Outline};

/// Volatile functions that are built in, and change nothing that a later read depends on.
const HARMLESS: [&str; 14] = [
    "clock_timestamp",
    "currval",
    "gen_random_uuid",
    "lastval",
    "nextval",
    "pg_advisory_unlock",
    "pg_advisory_xact_lock",
    "pg_is_in_recovery",
    "pg_sleep",
    "pg_try_advisory_xact_lock",
    "random",
    "timeofday",
    "uuidv4",
    "uuidv7",
];

#[derive(Clone, Copy, Default, PartialEq)]
struct Meaning {
    /// Wherever it stands, since a function can be called as if it were a column.
    always: Effects,
    called: Effects,
    as_table: Effects,
    /// In a statement that writes, or if it is a routine that does.
    written: Effects,
}

pub(super) struct Meanings(HashMap<String, Meaning>);

/// What a word in a routine's body hints at, beyond what any such code may do.
fn hinted(word: &str) -> Effects {
    match word {
        "alter" | "create" | "drop" | "grant" | "revoke" => Effects::SCHEMA,
        "execute" => Effects::SCHEMA | Effects::UNTOLD,
        "reset" | "set_config" => Effects::UNTOLD,
        "listen" => Effects::LISTENS,
        _ if word.contains("advisory_lock") => Effects::LOCKS,
        _ => Effects::empty(),
    }
}

fn words_of(source: &str) -> impl Iterator<Item = &str> {
    source
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
}

/// Whether a body has a SET that is no part of an UPDATE.
fn has_set_command(source: &str) -> bool {
    source.split(';').any(|statement| {
        let mut is_in_update = false;
        words_of(statement).any(|word| {
            is_in_update =
                word == "update" || (is_in_update && !matches!(word, "then" | "loop" | "begin"));
            word == "set" && !is_in_update
        })
    })
}

fn declared(routine: &Routine) -> Meaning {
    let name = routine.name.as_str();
    let (always, called) = match routine.volatility {
        // Even a routine that may not write can call one that does.
        _ if routine.source.is_some() => (Effects::CODE, Effects::empty()),
        Volatility::Volatile if name.contains("advisory_lock") => {
            (Effects::QUERY | Effects::LOCKS, Effects::empty())
        }
        Volatility::Volatile if name == "set_config" => {
            (Effects::CODE | Effects::UNTOLD, Effects::empty())
        }
        Volatility::Volatile if HARMLESS.contains(&name) => (Effects::empty(), Effects::QUERY),
        Volatility::Volatile => (Effects::CODE, Effects::empty()),
        Volatility::Stable if steady::of_function(name).is_none() => {
            (Effects::empty(), Effects::VARIES)
        }
        Volatility::Stable | Volatility::Immutable => Default::default(),
    };
    Meaning { always, called, ..Meaning::default() }
}

impl Meanings {
    pub(super) fn new(definitions: &Definitions) -> Self {
        let mut meanings: HashMap<String, Meaning> = HashMap::default();
        let plain = definitions.keywords.iter().chain(definitions.types.iter().map(|ty| &ty.name));
        meanings.extend(plain.map(|name| (name.clone(), Meaning::default())));
        for relation in &definitions.relations {
            let name = relation.name.as_str();
            let is_steady = relation.schema == "pg_catalog" && steady::of_catalog(name).is_some();
            meanings.entry(name.into()).or_default().as_table |=
                if is_steady { Effects::empty() } else { Effects::QUERY };
        }

        // An update of this view is a SET.
        meanings.entry("pg_settings".into()).or_default().written |=
            Effects::SETTINGS | Effects::UNTOLD;

        let mut bodies = Vec::new();
        for routine in &definitions.routines {
            let source = routine.source.as_deref().unwrap_or_default().to_lowercase();
            let mut words = Vec::from_iter(words_of(&source).map(str::to_owned));
            words.sort_unstable();
            words.dedup();

            let (meaning, own) =
                (meanings.entry(routine.name.clone()).or_default(), declared(routine));
            meaning.always |= own.always | words.iter().map(|word| hinted(word)).collect();
            meaning.always |=
                if has_set_command(&source) { Effects::UNTOLD } else { Effects::empty() };
            meaning.called |= own.called;
            bodies.extend(routine.source.is_some().then_some((&routine.name, words)));
        }

        let mut this = Self(meanings);
        loop {
            let mut has_grown = false;
            for (routine, words) in &bodies {
                let reached = words.iter().filter_map(|word| this.0.get(word));
                let always = reached.map(|used| used.always | used.written).collect();
                has_grown |= this.add(routine, always, Effects::empty());
            }
            for edge in &definitions.uses {
                let used = this.0.get(&edge.used).copied().unwrap_or_default();
                has_grown |= match edge.is_on_write {
                    true => this.add(&edge.user, Effects::empty(), used.always | used.written),
                    false => this.add(&edge.user, used.always, used.written),
                };
            }
            if !has_grown {
                return this;
            }
        }
    }

    /// Tells whether that is news.
    fn add(&mut self, name: &str, always: Effects, written: Effects) -> bool {
        let Some(meaning) = self.0.get_mut(name) else { return false };
        let before = *meaning;
        meaning.always |= always;
        meaning.written |= written;
        *meaning != before
    }

    pub(super) fn effects(&self, outline: &Outline) -> Effects {
        let mut effects = outline.effects;
        for mention in &outline.mentions {
            let Some(meaning) = self.0.get(&mention.name) else {
                // It may have been made since the definitions were read.
                effects |= if mention.is_called { Effects::ANY } else { Effects::empty() };
                continue;
            };
            let may_write = (outline.effects | meaning.always).contains(Effects::WRITES);
            let uses = [
                (true, meaning.always),
                (mention.is_called, meaning.called),
                (mention.may_be_table, meaning.as_table),
                (may_write, meaning.written),
            ];
            effects |=
                uses.into_iter().filter(|(is_so, _)| *is_so).map(|(_, effects)| effects).collect();
        }

        // What else it selects from may be a table that has just been made.
        let reads_catalog =
            outline.mentions.iter().any(|mention| steady::of_catalog(&mention.name).is_some());
        if outline.has_from && !reads_catalog {
            effects |= Effects::QUERY;
        }
        // Only a statement that does nothing else can be repeated on a new connection.
        if outline.sets_values && effects.contains(Effects::VARIES) {
            effects |= Effects::UNTOLD;
        }
        effects
    }
}
