//! The patterns of `like` and `ilike`.

use std::sync::LazyLock;

use foldhash::HashMap;

use crate::{Affinity, Case, Collation, Column, Error, ErrorKind, Result, Type, Value};

/// Matching takes the length of the text times this, at worst.
const MAX_LENGTH: usize = 1000;
/// The most spellings of a prefix that an index is searched for.
const MAX_SPELLINGS: usize = 32;

/// One part of a pattern.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Piece {
    /// This letter, or one that counts as the same.
    Letter(char),
    /// `_`: any one letter.
    One,
    /// `%`: any letters, or none.
    Any,
}

/// A pattern for one column. Letters are compared one by one, and trailing spaces count.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pieces: Vec<Piece>,
    rules: Collation,
    /// Whether it ignores letter case where the column's equality does not.
    is_looser: bool,
    /// Whether letters above U+FFFF are told apart, though the column's equality may not.
    tells_astral: bool,
    ty: Type,
}

impl Pattern {
    /// Reads `text`, in which `\` escapes.
    pub fn new(text: &str, column: &Column, ignores_case: bool) -> Result<Self> {
        if text.chars().count() > MAX_LENGTH {
            return Err(ErrorKind::TooLarge
                .because(format!("a pattern may have at most {MAX_LENGTH} characters")));
        }
        if text.contains('\0') {
            return Err(Error::invalid("a pattern cannot hold a NUL"));
        }

        let mut pieces = Vec::new();
        let mut letters = text.chars();
        while let Some(letter) = letters.next() {
            let unfinished =
                || Error::invalid(r"the pattern ends in `\`; write `\\` for a backslash");
            pieces.push(match letter {
                '%' if pieces.last() == Some(&Piece::Any) => continue,
                '%' => Piece::Any,
                '_' => Piece::One,
                '\\' => Piece::Letter(letters.next().ok_or_else(unfinished)?),
                letter => Piece::Letter(letter),
            });
        }

        let mut rules = column.collation.clone();
        let is_looser = ignores_case && rules.case != Case::Ignore;
        rules.ignore_trailing_spaces = false;
        if is_looser {
            rules.case = Case::Ignore;
        }
        // MySQL's `LIKE` does so in its Unicode collations, which are those that take ß for ss.
        let tells_astral =
            rules.astral_alike && *rules.fold(&"ß".into()) == *rules.fold(&"ss".into());
        Ok(Self { pieces, rules, is_looser, tells_astral, ty: column.ty.clone() })
    }

    /// Its parts, in order.
    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    /// Whether each letter matches only itself.
    pub fn is_exact(&self) -> bool {
        self.rules.is_exact()
    }

    /// Whether letters match just as they are equal in the column.
    pub fn follows_column(&self) -> bool {
        !self.is_looser
    }

    /// The pattern for SQL's `LIKE`, with `spell` applied to each letter.
    pub fn to_like(&self, spell: impl Fn(char) -> char) -> String {
        let mut text = String::new();
        for piece in &self.pieces {
            match *piece {
                Piece::Any => text.push('%'),
                Piece::One => text.push('_'),
                Piece::Letter(special @ ('%' | '_' | '\\')) => text.extend(['\\', special]),
                Piece::Letter(letter) => text.push(spell(letter)),
            }
        }
        text
    }

    /// The letters that match `letter`, in order, by the rules for case and accents.
    pub fn variants(&self, letter: char) -> Vec<char> {
        let relatives = FAMILIES.get(&family(letter)).filter(|_| !self.is_exact());
        let mut variants = relatives.cloned().unwrap_or_else(|| vec![letter]);
        variants.retain(|other| self.rules.same_letter(*other, letter));
        variants
    }

    /// Texts of which one begins each match, as an index holds it: `folded`, or as it is.
    pub fn prefixes(&self, folded: bool) -> Option<Vec<String>> {
        let letter =
            |piece: &Piece| if let Piece::Letter(letter) = piece { Some(*letter) } else { None };
        let start = String::from_iter(self.pieces.iter().map_while(letter));

        let prefixes = match folded {
            true if self.is_looser => return None,
            true => vec![self.rules.fold(&start.into()).as_str()?.trim_end_matches(' ').to_owned()],
            false if self.rules.exceptions.is_some() || self.rules.astral_alike => return None,
            false => self.spellings(&start),
        };

        let may_hold_integers = self.ty != Type::Text && self.ty != Type::Dynamic(Affinity::Text);
        let begins_integer =
            |prefix: &str| prefix.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
        let is_useless =
            |prefix: &String| prefix.is_empty() || (may_hold_integers && begins_integer(prefix));
        (!prefixes.iter().any(is_useless)).then_some(prefixes)
    }

    /// The spellings of as much of `start` as has few of them.
    fn spellings(&self, start: &str) -> Vec<String> {
        if self.is_exact() {
            return vec![start.to_owned()];
        }
        let mut spellings = vec![String::new()];
        for variants in start.chars().map(|letter| self.variants(letter)) {
            if spellings.len() * variants.len() > MAX_SPELLINGS {
                break;
            }
            let extend = |before: &String| {
                Vec::from_iter(variants.iter().map(|letter| format!("{before}{letter}")))
            };
            spellings = spellings.iter().flat_map(extend).collect();
        }
        spellings
    }

    /// SQLite matches an integer by its digits, and text as far as its first NUL.
    pub fn matches(&self, value: &Value) -> bool {
        match (value, &self.ty) {
            (Value::Text(text), Type::Dynamic(_)) => {
                self.matches_text(text.split('\0').next().unwrap_or_default())
            }
            (Value::Text(text), _) => self.matches_text(text),
            (Value::Int(int), _) => self.matches_text(&int.to_string()),
            _ => false,
        }
    }

    fn same_letter(&self, a: char, b: char) -> bool {
        if self.tells_astral && a.max(b) > '\u{ffff}' {
            a == b
        } else {
            self.rules.same_letter(a, b)
        }
    }

    /// After a mismatch, the last `%` takes one more letter. An earlier one never needs to.
    fn matches_text(&self, text: &str) -> bool {
        let mut pieces = self.pieces.as_slice();
        let mut rest = text.chars();
        let mut last_any = None;
        loop {
            let is_match = match pieces {
                [Piece::Any] => return true,
                [Piece::Any, after @ ..] => {
                    last_any = Some((after, rest.clone()));
                    true
                }
                [Piece::One, ..] => rest.next().is_some(),
                [Piece::Letter(wanted), ..] => {
                    rest.next().is_some_and(|found| self.same_letter(found, *wanted))
                }
                [] if rest.as_str().is_empty() => return true,
                [] => false,
            };
            if is_match {
                pieces = &pieces[1..];
                continue;
            }

            let Some((after, from)) = &mut last_any else { return false };
            if from.next().is_none() {
                return false;
            }
            pieces = after;
            rest = from.clone();
        }
    }
}

/// The same for all letters that any rule takes for equal.
fn family(letter: char) -> char {
    let loosest = Collation::new(Case::Ignore, true, false);
    loosest.fold_letter(loosest.fold_letter(letter))
}

/// The members of each family that has several. No letter past these has a case.
static FAMILIES: LazyLock<HashMap<char, Vec<char>>> = LazyLock::new(|| {
    let mut families = HashMap::<char, Vec<char>>::default();
    for letter in ('\0'..'\u{1f000}').filter(|letter| family(*letter) != *letter) {
        families.entry(family(letter)).or_insert_with_key(|head| vec![*head]).push(letter);
    }
    families.values_mut().for_each(|members| members.sort_unstable());
    families
});

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn by_recursion(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            (['%', rest @ ..], _) => (0..=text.len()).any(|skip| by_recursion(rest, &text[skip..])),
            ([wanted, rest @ ..], [found, after @ ..]) => {
                (*wanted == '_' || wanted.to_lowercase().eq(found.to_lowercase()))
                    && by_recursion(rest, after)
            }
            (_, []) => false,
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn a_match_is_found_and_has_one_of_the_prefixes(given in "[kKéÉ%_]{0,6}", text in "[kK\u{212a}éÉ]{0,6}") {
            let pattern = Pattern::new(&given, &Column::new("c", Type::Text), true).unwrap();
            let expected = by_recursion(&Vec::from_iter(given.chars()), &Vec::from_iter(text.chars()));
            prop_assert_eq!(pattern.matches(&text.as_str().into()), expected);
            if let Some(prefixes) = pattern.prefixes(false).filter(|_| expected) {
                prop_assert!(prefixes.iter().any(|prefix| text.starts_with(prefix)));
            }
        }
    }
}
