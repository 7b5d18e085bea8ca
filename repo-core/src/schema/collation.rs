//! Which differences between two texts a column's equality ignores.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use unicode_normalization::char::decompose_canonical;

use crate::Value;

/// Which letters are equal to their other case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Case {
    /// None.
    #[default]
    Sensitive,
    /// A to Z.
    IgnoreAscii,
    /// All.
    Ignore,
}

/// The equality of a text column. Order is always by code point.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collation {
    /// Whether letter case counts.
    pub case: Case,
    /// Whether accents on Latin and Greek letters are ignored.
    pub ignore_accents: bool,
    /// Whether trailing spaces are ignored.
    pub ignore_trailing_spaces: bool,
    /// Whether all characters above U+FFFF, such as emoji, are equal to each other.
    #[serde(default)]
    pub astral_alike: bool,
    /// The letters that the master folds otherwise, in order, each with what it folds to.
    pub exceptions: Option<Arc<[(char, String)]>>,
}

impl Collation {
    /// A collation from its three rules.
    pub const fn new(case: Case, ignore_accents: bool, ignore_trailing_spaces: bool) -> Self {
        Self { case, ignore_accents, ignore_trailing_spaces, astral_alike: false, exceptions: None }
    }

    /// Whether only identical texts are equal.
    pub fn is_exact(&self) -> bool {
        *self == Self::default()
    }

    /// The one value that stands for all that are equal to `value`.
    pub fn fold<'a>(&self, value: &'a Value) -> Cow<'a, Value> {
        let text = match value {
            Value::Text(text) if !self.is_exact() => text,
            _ => return Cow::Borrowed(value),
        };
        let exceptions = self.exceptions.as_deref().unwrap_or_default();
        let mut folded = String::with_capacity(text.len());
        for letter in text.chars() {
            match exceptions.binary_search_by_key(&letter, |(letter, _)| *letter) {
                Ok(found) => folded.push_str(&exceptions[found].1),
                Err(_) => folded.push(self.fold_letter(letter)),
            }
        }
        if self.ignore_trailing_spaces {
            folded.truncate(folded.trim_end_matches(' ').len());
        }
        Cow::Owned(Value::Text(folded))
    }

    /// Whether two letters are equal, each taken by itself.
    pub(crate) fn same_letter(&self, a: char, b: char) -> bool {
        let exceptions = self.exceptions.as_deref().unwrap_or_default();
        let exception = |letter: char| {
            let found = exceptions.binary_search_by_key(&letter, |(letter, _)| *letter).ok()?;
            Some(exceptions[found].1.as_str())
        };
        a == b
            || match (exception(a), exception(b)) {
                (None, None) => self.fold_letter(a) == self.fold_letter(b),
                (Some(a), Some(b)) => a == b,
                (Some(text), None) => text.chars().eq([self.fold_letter(b)]),
                (None, Some(text)) => text.chars().eq([self.fold_letter(a)]),
            }
    }

    /// What `letter` folds to by the three rules alone.
    pub fn fold_letter(&self, mut letter: char) -> char {
        if self.astral_alike && letter > '\u{ffff}' {
            return char::REPLACEMENT_CHARACTER;
        }
        let latin_or_greek = matches!(letter, '\u{c0}'..='\u{3ff}' | '\u{1e00}'..='\u{1fff}');
        if self.ignore_accents && latin_or_greek {
            let mut base = None;
            decompose_canonical(letter, |part| base = base.or(Some(part)));
            letter = base.unwrap_or(letter);
        }
        match self.case {
            Case::Sensitive => letter,
            Case::IgnoreAscii => letter.to_ascii_lowercase(),
            Case::Ignore => letter.to_lowercase().next().unwrap_or(letter),
        }
    }
}
