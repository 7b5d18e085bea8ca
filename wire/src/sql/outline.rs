//! What can be told of a text from its words alone.

use super::command::{Command, Words, command, deallocated};
use super::effects::Effects;
use super::lexer::Token;
use super::scan::Scanned;

/// They read the clock without looking like a call, or may by way of a string such as 'now'.
const CLOCKS: [&str; 10] = [
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "date",
    "time",
    "timetz",
    "timestamp",
    "timestamptz",
];

/// A name, and how it is used. Only the master's definitions tell what that means.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mention {
    pub(crate) name: String,
    pub(crate) is_called: bool,
    pub(crate) may_be_table: bool,
}

#[derive(Debug)]
pub(crate) struct Outline {
    pub(crate) command: Command,
    /// Without those of the objects that it mentions.
    pub(crate) effects: Effects,
    /// What the session no longer holds after it.
    pub(crate) releases: Effects,
    pub(crate) mentions: Vec<Mention>,
    /// Whether a query in it has a FROM, other than one that ends it with a function alone.
    pub(crate) has_from: bool,
    /// Whether it has a SHOW.
    pub(crate) shows: bool,
    /// Whether it locks the rows that it reads.
    pub(crate) locks_rows: bool,
    /// The prepared statements that it ends; with `None`, all of them.
    pub(crate) deallocates: Vec<Option<String>>,
    /// Whether it has a SET, a RESET or a `set_config` that outlasts the transaction.
    pub(crate) sets_values: bool,
    /// Whether it takes back all settings but the role.
    pub(crate) resets_settings: bool,
    pub(crate) sets_role: bool,
}

impl Outline {
    /// That of a text which cannot be scanned.
    pub(crate) fn unknown() -> Self {
        Self { effects: Effects::ANY | Effects::UNTOLD, ..Self::of(Command::Other) }
    }

    fn of(command: Command) -> Self {
        Self {
            command,
            effects: Effects::empty(),
            releases: Effects::empty(),
            mentions: Vec::new(),
            has_from: false,
            shows: false,
            locks_rows: false,
            deallocates: Vec::new(),
            sets_values: false,
            resets_settings: false,
            sets_role: false,
        }
    }

    pub(crate) fn new(scanned: &Scanned<'_>) -> Self {
        let statements = scanned.tokens.split(|token| token.is(";"));
        let statements = Vec::from_iter(statements.filter(|tokens| !tokens.is_empty()));
        let mut outline = Self::of(match statements[..] {
            [] => Command::Empty,
            [only] => command(only),
            _ => Command::Other,
        });

        statements.into_iter().for_each(|statement| outline.add(statement));
        if outline.sets_values && outline.effects.contains(Effects::VARIES) {
            outline.effects |= Effects::UNTOLD;
        }
        outline.mentions.sort();
        outline.mentions.dedup();
        outline
    }

    fn add(&mut self, statement: &[Token<'_>]) {
        let words = Words::of(statement);
        let has = |word| statement.iter().any(|token| token.is(word));
        let effects = match words.as_strs()[..] {
            ["select" | "with" | "values" | "table" | "(" | "explain", ..] => self.query(statement),
            ["insert" | "update" | "delete" | "merge", ..] => {
                Effects::QUERY | self.query(statement)
            }
            ["copy", "(", ..] => Effects::QUERY | self.query(statement),
            ["copy", ..] if has("from") => Effects::QUERY | Effects::WRITES | self.query(statement),
            ["copy", ..] => Effects::QUERY | self.query(statement),
            ["declare", ..] if has("hold") => {
                Effects::QUERY | Effects::CURSORS | self.query(statement)
            }
            ["declare", ..] => Effects::QUERY | self.query(statement),
            ["show", ..] => {
                self.shows = true;
                Effects::empty()
            }

            ["set", "local" | "transaction" | "constraints", ..] => Effects::VARIES | Effects::PINS,
            ["reset", "all"] => {
                (self.sets_values, self.resets_settings) = (true, true);
                Effects::SETTINGS
            }
            ["set" | "reset", ..] => {
                self.sets_values = true;
                let names = statement.iter().filter_map(Token::name);
                self.sets_role |= names.map(|name| name.to_lowercase()).any(|name| is_role(&name));
                Effects::SETTINGS
            }
            ["discard", "all"] => {
                self.deallocates.push(None);
                self.release(Effects::HELD) | Effects::SETTINGS
            }
            ["discard", ..] => Effects::VARIES | Effects::SETTINGS,
            ["unlisten", "*"] => self.release(Effects::LISTENS),
            ["close", "all"] => self.release(Effects::CURSORS),
            ["deallocate", ..] => {
                let name = deallocated(statement);
                self.release(if name.is_none() { Effects::PREPARED } else { Effects::empty() });
                self.deallocates.push(name);
                Effects::VARIES
            }

            ["commit" | "rollback", "prepared", ..] | ["prepare", "transaction", ..] => {
                Effects::ANY
            }
            ["savepoint" | "release" | "close" | "unlisten", ..] => Effects::VARIES,
            ["rollback", ..] if has("to") => Effects::VARIES,
            ["begin" | "start" | "commit" | "end" | "rollback" | "abort", ..] => {
                Effects::VARIES | Effects::PINS
            }

            ["fetch" | "move" | "lock", ..] => Effects::QUERY,
            ["notify", ..] => Effects::QUERY | Effects::WRITES,
            ["listen", ..] => Effects::QUERY | Effects::LISTENS,
            ["prepare", ..] => Effects::QUERY | Effects::PREPARED,
            ["call", ..] => Effects::ANY | self.query(statement),
            ["do" | "execute", ..] => Effects::ANY | Effects::LOCKS | Effects::UNTOLD,
            _ => Effects::ANY,
        };
        self.effects |= effects;
    }

    fn release(&mut self, held: Effects) -> Effects {
        self.releases |= held;
        Effects::empty()
    }

    /// The effects of the keywords in a query, whose names it records.
    fn query(&mut self, tokens: &[Token<'_>]) -> Effects {
        let mut effects = Effects::empty();
        for (at, token) in tokens.iter().enumerate() {
            let follows = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
            let precedes = |word| tokens.get(at + 1).is_some_and(|next| next.is(word));
            self.has_from |= token.is_any(&["from", "table"]) && !is_bare_call(&tokens[at + 1..]);

            if token.is_any(&["update", "share"]) && follows(&["for", "key"]) {
                self.locks_rows = true;
            } else if token.is_any(&["insert", "update", "delete", "merge"]) {
                effects |= Effects::QUERY | Effects::WRITES;
            } else if (token.is("into") && !follows(&["insert", "merge"]))
                || (tokens[0].is("explain") && token.is_any(&["create", "execute", "refresh"]))
            {
                effects |= Effects::ANY;
            } else if token.is_any(&CLOCKS) || token.is("explain") {
                effects |= Effects::VARIES;
            } else if token.text.starts_with(['u', 'U']) && token.text.ends_with('"') {
                // A name with escapes, which may be that of any function.
                effects |= Effects::ANY;
            }

            let Some(name) = token.name().or(token.is_operator().then(|| token.text.into())) else {
                continue;
            };
            match name.as_str() {
                "set_config" if is_local_setting(&tokens[at + 1..]) => {
                    effects |= Effects::VARIES | Effects::PINS;
                }
                "set_config" => {
                    (self.sets_values, self.sets_role) = (true, true);
                    effects |= Effects::SETTINGS;
                }
                "pg_advisory_unlock_all" if tokens.len() <= 6 => _ = self.release(Effects::LOCKS),
                _ => self.mentions.push(Mention {
                    name,
                    // After these comes a name that is being given, or that of a table or a type.
                    is_called: precedes("(")
                        && !follows(&["with", "recursive", "as", "into", "copy", ")", "::"]),
                    may_be_table: follows(&["from", "join", "table", "only", ",", "(", "."])
                        && !precedes("."),
                }),
            }
        }
        effects
    }
}

fn is_bare_call(tokens: &[Token<'_>]) -> bool {
    matches!(tokens, [_, open, close] if open.is("(") && close.is(")"))
}

fn is_role(setting: &str) -> bool {
    matches!(setting, "role" | "authorization" | "session_authorization")
}

/// Whether these arguments of `set_config` end with `true`.
fn is_local_setting(arguments: &[Token<'_>]) -> bool {
    let mut depth = 0;
    let end = arguments.iter().take(256).position(|token| {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        depth <= 0
    });
    matches!(arguments[..end.unwrap_or(0)], [.., comma, last] if comma.is(",") && last.is("true"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::Escapes;

    fn outline(text: &str) -> Outline {
        Outline::new(&Scanned::new(text, Escapes::Standard))
    }

    #[test]
    fn a_write_is_seen_wherever_it_stands() {
        for text in [
            "WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone",
            "select 1; /* ; */ UpDaTe t set a = 1",
            "EXPLAIN ANALYZE INSERT INTO t VALUES (1)",
            "COPY (UPDATE t SET a = 1 RETURNING a) TO STDOUT",
            "COPY t FROM STDIN",
            "SELECT * INTO u FROM t",
            "SELECT U&\"\\0066\"()",
            "COMMIT PREPARED 'a'",
            "TRUNCATE t",
        ] {
            assert!(outline(text).effects.contains(Effects::WRITES), "{text}");
        }
        for text in ["SELECT 'delete', \"update\" FROM t FOR NO KEY UPDATE", "COPY t TO STDOUT"] {
            assert!(!outline(text).effects.contains(Effects::WRITES), "{text}");
        }
    }

    #[test]
    fn only_a_plain_begin_is_one() {
        let begin = |tag, is_read_only| Command::Begin { tag, is_read_only };
        assert_eq!(outline("begin;").command, begin("BEGIN", false));
        assert_eq!(
            outline("START TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY").command,
            begin("START TRANSACTION", true)
        );
        for text in ["BEGIN ISOLATION LEVEL SERIALIZABLE", "BEGIN; SELECT 1", "COMMIT AND CHAIN"] {
            assert_eq!(outline(text).command, Command::Other, "{text}");
        }
    }
}
