//! Telling a mistyped name from that of another table.
//!
//! A table that is taken for the one meant is not served, so this is stricter than a suggestion:
//! `orders_old` and `events_2023` are not slips for `orders` and `events_2024`.

use wildmatch::WildMatch;

/// A pattern with fewer letters would match too much if one of them might be wrong.
const LETTERS_IN_PATTERN: usize = 5;

/// Whether `typed` is `name` but for its case, its plural, or a few letters.
pub(super) fn is_slip_for(typed: &str, name: &str) -> bool {
    let [typed, name] = [typed, name].map(str::to_lowercase);
    let digits = |text: &str| String::from_iter(text.chars().filter(char::is_ascii_digit));
    let allowed = match typed.chars().count().min(name.chars().count()) {
        ..=2 => 0,
        3..=5 => 1,
        6..=11 => 2,
        _ => 3,
    };
    let is_near = |a: &str, b: &str| strsim::osa_distance(a, b) <= allowed;
    digits(&typed) == digits(&name)
        && (is_near(&typed, &name) || is_near(&singular(&typed), &singular(&name)))
}

fn singular(name: &str) -> String {
    match name.strip_suffix("ies") {
        Some(stem) => format!("{stem}y"),
        None => name.strip_suffix("es").unwrap_or(name).to_owned(),
    }
}

/// Matches what a pattern would, but for its case or one letter.
pub(super) struct LoosePattern(Vec<WildMatch>);

impl LoosePattern {
    pub(super) fn new(pattern: &str) -> Self {
        let letters = Vec::from_iter(pattern.to_lowercase().chars());
        let mut spellings = vec![letters.clone()];
        let places = Vec::from_iter((0..letters.len()).filter(|at| letters[*at].is_alphabetic()));

        for at in places.iter().copied().filter(|_| places.len() >= LETTERS_IN_PATTERN) {
            let (before, letter, after) = (&letters[..at], letters[at], &letters[at + 1..]);
            spellings.push([before, after].concat());
            spellings.push([before, &['?'], after].concat());
            spellings.push([before, &['?', letter], after].concat());
            spellings.push([before, &[letter, '?'], after].concat());
            if let [next, rest @ ..] = after {
                spellings.push([before, &[*next, letter], rest].concat());
            }
        }
        Self(spellings.iter().map(|letters| WildMatch::new(&String::from_iter(letters))).collect())
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        self.0.iter().any(|spelling| spelling.matches(&name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_told_from_another_name() {
        for (typed, name) in [
            ("custmers", "customers"),
            ("Customers", "customers"),
            ("user", "users"),
            ("usres", "users"),
            ("category", "categories"),
            ("box", "boxes"),
            ("UserAccounts", "user_accounts"),
        ] {
            assert!(is_slip_for(typed, name), "{typed}");
        }
        for (typed, name) in [
            ("orders_old", "orders"),
            ("orders_v2", "orders"),
            ("events_2023", "events_2024"),
            ("a", "b"),
            ("audit", "author"),
        ] {
            assert!(!is_slip_for(typed, name), "{typed}");
        }
    }

    #[test]
    fn a_pattern_may_have_one_wrong_letter_but_no_wrong_separator() {
        for (pattern, name, matches) in [
            ("secrt*", "secrets", true),
            ("*_histroy", "price_history", true),
            ("TMP_*", "tmp_a", true),
            ("tmp_*", "emp_a", false),
            ("orders_*", "orders", false),
            ("backup_*", "backups", false),
        ] {
            assert_eq!(LoosePattern::new(pattern).matches(name), matches, "{pattern}");
        }
    }
}
