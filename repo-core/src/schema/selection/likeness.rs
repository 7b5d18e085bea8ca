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
    if is_sibling(&typed, &name) {
        return false;
    }

    // The words that both have allow no more mistakes in the others.
    let [typed_words, words] = [&typed, &name].map(|text| Vec::from_iter(text.split('_')));
    let are_words_near = typed_words.iter().zip(&words).all(|(a, b)| is_near(a, b));
    is_near(&typed, &name) && (typed_words.len() != words.len() || are_words_near)
}

/// Whether `typed` is the kind of name that a table beside `name` is given: with another number,
/// with a word added, as `orders_old`, or with an underscore in front.
pub(super) fn is_sibling(typed: &str, name: &str) -> bool {
    let digits = |text: &str| String::from_iter(text.chars().filter(char::is_ascii_digit));
    let [typed_digits, digits] = [typed, name].map(digits);
    let has_other_number = !typed_digits.is_empty() && !digits.is_empty() && typed_digits != digits;
    has_other_number
        || typed.strip_prefix(name).is_some_and(|added| added.len() > 2 && added.starts_with('_'))
        || typed.strip_prefix('_') == Some(name)
}

/// Whether they have a word in common, as `users` and `auth_user` do.
pub(super) fn share_a_word(typed: &str, name: &str) -> bool {
    let [typed, name] = [typed, name].map(str::to_lowercase);
    let is_in_name = |word: &str| name.split(['_', '.']).any(|other| is_near(word, other));
    typed.split(['_', '.']).filter(|word| word.len() > 2).any(is_in_name)
}

fn is_near(a: &str, b: &str) -> bool {
    let allowed = match a.chars().count().min(b.chars().count()) {
        0 => 0,
        1..=5 => usize::from(a.len().max(b.len()) > 2),
        6..=11 => 2,
        _ => 3,
    };
    strsim::osa_distance(a, b) <= allowed
        || strsim::osa_distance(&singular(a), &singular(b)) <= allowed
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
            // Without its last letter, `audit*` would be that of many other words.
            if after.first() != Some(&'*') && before.last() != Some(&'*') {
                spellings.push([before, after].concat());
                spellings.push([before, &['?'], after].concat());
            }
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
            ("cust0mers", "customers"),
            ("oauth_tokens", "oauth2_tokens"),
            ("UserAccounts", "user_accounts"),
        ] {
            assert!(is_slip_for(typed, name), "{typed}");
        }
        for (typed, name) in [
            ("orders_old", "orders"),
            ("orders_v2", "orders"),
            ("events_2023", "events_2024"),
            ("a", "b"),
            ("_orders", "orders"),
            ("product_tmp", "product_tag"),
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
            ("audit*", "audio_files", false),
            ("orders_*", "orders", false),
            ("backup_*", "backups", false),
        ] {
            assert_eq!(LoosePattern::new(pattern).matches(name), matches, "{pattern}");
        }
    }
}
