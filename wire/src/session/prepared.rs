//! A session's statements.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use crate::memory::Reported;
use crate::protocol::Description;
use crate::protocol::request::Parse;
use crate::shapes::Shape;
use crate::shared::Shared;
use crate::sql::{Command, Escapes, Literal, LiteralKind, Scanned};

/// The memory for the named statements of one session. Further ones are known only to the master.
const MAX_BYTES: usize = 4 << 20;
/// The master reads a statement's strings by these as they are at its Parse.
const READING: [&str; 3] = ["TimeZone", "client_encoding", "standard_conforming_strings"];

/// A prepared statement, or the text of a Query.
pub(super) struct Statement {
    pub(super) shape: Arc<Shape>,
    /// Empty if it cannot be looked into.
    pub(super) text: String,
    pub(super) literals: Vec<Literal>,
    pub(super) is_forced: bool,
    /// All of its Parse after the name. Empty for a Query.
    pub(super) definition: Vec<u8>,
    pub(super) types: Vec<u32>,
    /// The values of [`READING`] at its Parse, if it has strings.
    read_under: Vec<Option<Vec<u8>>>,
    /// What the client has been told, or would be.
    pub(super) description: OnceLock<Arc<Description>>,
}

impl Statement {
    pub(super) fn unknown(shared: &Shared) -> Self {
        let (text, literals, definition, types, read_under, description) = Default::default();
        Self {
            shape: shared.shapes.unknown.clone(),
            text,
            literals,
            is_forced: false,
            definition,
            types,
            read_under,
            description,
        }
    }

    pub(super) fn of_query(text: &[u8], escapes: Escapes, shared: &Shared) -> Self {
        let Ok(text) = str::from_utf8(text) else { return Self::unknown(shared) };
        let scanned = Scanned::new(text, escapes);
        let shape = shared.shapes.of(&scanned, &shared.statements);
        let (definition, types, read_under, description) = Default::default();
        let (literals, is_forced) = (scanned.literals(), scanned.is_forced);
        Self {
            shape,
            text: text.into(),
            literals,
            is_forced,
            definition,
            types,
            read_under,
            description,
        }
    }

    pub(super) fn of_parse(
        parse: Parse<'_>,
        escapes: Escapes,
        settings: &Reported,
        shared: &Shared,
    ) -> Self {
        let mut statement = Self::of_query(parse.text, escapes, shared);
        (statement.definition, statement.types) = (parse.definition.into(), parse.types);
        if statement.literals.iter().any(|literal| literal.kind == LiteralKind::String) {
            statement.read_under =
                READING.map(|name| settings.get(name.as_bytes()).cloned()).into();
        }
        statement
    }

    /// A setting by which its strings would now be read otherwise than they were.
    pub(super) fn changed_setting(&self, settings: &Reported) -> Option<&'static str> {
        let mut earlier = READING.into_iter().zip(&self.read_under);
        let changed = earlier.find(|(name, value)| settings.get(name.as_bytes()) != value.as_ref());
        changed.map(|(name, _)| name)
    }

    pub(super) fn command(&self) -> &Command {
        &self.shape.outline.command
    }

    /// What a Parse of it has after the name, also if it came as a Query.
    pub(super) fn as_definition(&self) -> Vec<u8> {
        if self.definition.is_empty() {
            [self.text.as_bytes(), &[0; 3]].concat()
        } else {
            self.definition.clone()
        }
    }

    fn weight(&self) -> usize {
        1024 + 3 * self.definition.len() + size_of_val(&self.literals[..])
    }
}

/// What a name meant before a message changed that.
pub(super) struct Undo(Vec<u8>, Option<Arc<Statement>>);

impl Undo {
    /// Has it leave no unnamed statement, if it is about that.
    pub(super) fn forget_unnamed(&mut self) {
        self.1.take_if(|_| self.0.is_empty());
    }
}

/// While the session has a connection, the master has each of the named ones too.
#[derive(Default)]
pub(super) struct Statements {
    named: HashMap<Vec<u8>, Arc<Statement>>,
    bytes: usize,
    unnamed: Option<Arc<Statement>>,
    /// Whether the master's unnamed statement is the client's.
    pub(super) is_unnamed_shared: bool,
}

impl Statements {
    pub(super) fn get(&self, name: &[u8]) -> Option<&Arc<Statement>> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub(super) fn has_room_for(&self, statement: &Statement) -> bool {
        self.bytes + statement.weight() <= MAX_BYTES
    }

    pub(super) fn set(&mut self, name: &[u8], statement: Option<Arc<Statement>>) -> Undo {
        if name.is_empty() {
            self.is_unnamed_shared = false;
            return Undo(Vec::new(), std::mem::replace(&mut self.unnamed, statement));
        }
        let before = self.named.remove(name);
        self.bytes -= before.as_ref().map_or(0, |before| before.weight());
        self.bytes += statement.as_ref().map_or(0, |statement| statement.weight());
        self.named.extend(statement.map(|statement| (name.to_vec(), statement)));
        Undo(name.into(), before)
    }

    /// Removes the one with this name, or all that have a name.
    pub(super) fn deallocate(&mut self, name: Option<&str>) -> Vec<Undo> {
        let names = name.map_or_else(
            || self.named.keys().cloned().collect(),
            |name| vec![name.as_bytes().to_vec()],
        );
        names.iter().filter(|name| !name.is_empty()).map(|name| self.set(name, None)).collect()
    }

    pub(super) fn undo(&mut self, Undo(name, before): Undo) {
        self.set(&name, before);
    }

    pub(super) fn named(&self) -> impl Iterator<Item = (&Vec<u8>, &Arc<Statement>)> {
        self.named.iter()
    }
}
