//! What an `ALTER TABLE` does to the rows of its table. A clause that is not known may do anything.

use crate::mysql::lexer::Token;

/// Table options that take one value, and leave the rows as they are.
const PLAIN_OPTIONS: [&str; 14] = [
    "charset",
    "collate",
    "algorithm",
    "lock",
    "comment",
    "auto_increment",
    "row_format",
    "key_block_size",
    "stats_persistent",
    "stats_auto_recalc",
    "stats_sample_pages",
    "pack_keys",
    "compression",
    "page_compressed",
];
/// What can be added with no effect on rows. A foreign key can be too, unless it has an action.
const ADDITIONS: [&str; 9] = [
    "index",
    "key",
    "unique",
    "fulltext",
    "spatial",
    "check",
    "constraint",
    "foreign",
    "partition",
];

/// From the least that can happen to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Alteration {
    KeepsRows,
    /// The same, unless the index is what tells the rows apart.
    DropsIndex,
    ChangesItsTable,
    /// It renames, or moves rows to or from another table.
    ReachesOthers,
}

impl Alteration {
    /// That of the `clauses` which follow the table's name.
    pub(super) fn of(clauses: &[Token<'_>]) -> Self {
        let clauses = match clauses {
            [first, rest @ ..] if first.is("nowait") => rest,
            [first, _seconds, rest @ ..] if first.is("wait") => rest,
            all => all,
        };
        let mut depth = 0_usize;
        let clauses = clauses.split(|token| {
            match token {
                Token::Symbol(b'(') => depth += 1,
                Token::Symbol(b')') => depth = depth.saturating_sub(1),
                _ => {}
            }
            depth == 0 && *token == Token::Symbol(b',')
        });
        clauses.map(Self::of_clause).max().unwrap_or(Self::KeepsRows)
    }

    fn of_clause(clause: &[Token<'_>]) -> Self {
        let has = |words: &[&str]| clause.iter().any(|token| token.is_among(words));
        let word_at =
            |at: usize, words: &[&str]| clause.get(at).is_some_and(|token| token.is_among(words));
        let begins = |first: &[&str], second: &[&str]| word_at(0, first) && word_at(1, second);
        let names_primary = clause
            .iter()
            .any(|token| token.name().is_some_and(|name| name.eq_ignore_ascii_case("primary")));
        let is_index = word_at(1, &["index", "key"]);

        if clause.contains(&Token::Unreadable)
            || has(&["table", "union"])
            || (word_at(0, &["rename"]) && !is_index && !word_at(1, &["column"]))
        {
            Self::ReachesOthers
        } else if names_primary {
            Self::ChangesItsTable
        } else if word_at(0, &["drop"]) && is_index {
            Self::DropsIndex
        } else if (begins(&["add"], &ADDITIONS) && !has(&["cascade", "set"]))
            || (word_at(0, &["rename", "alter"]) && is_index)
            || (word_at(0, &["alter"]) && has(&["default"]))
            || begins(&["drop"], &["check"])
            || begins(&["enable", "disable"], &["keys"])
            || begins(&["analyze", "optimize", "rebuild"], &["partition"])
            // Ranges must cover what they did, while lists can leave rows out.
            || (word_at(0, &["reorganize"]) && has(&["less"]))
            || are_plain_options(clause)
        {
            Self::KeepsRows
        } else {
            Self::ChangesItsTable
        }
    }
}

/// Options need no commas between them.
fn are_plain_options(mut tokens: &[Token<'_>]) -> bool {
    loop {
        tokens = match tokens {
            [] => return true,
            [word, rest @ ..] if word.is_among(&["force", "default"]) => rest,
            // A table's character set is only the default for columns that are added later.
            [character, set, Token::Symbol(b'='), _, rest @ ..]
            | [character, set, _, rest @ ..]
                if character.is("character") && set.is("set") =>
            {
                rest
            }
            [name, Token::Symbol(b'='), value, rest @ ..] | [name, value, rest @ ..] => {
                if !(name.is_among(&PLAIN_OPTIONS) || (name.is("engine") && value.is("innodb"))) {
                    return false;
                }
                rest
            }
            [_] => return false,
        };
    }
}
