//! A statement as operators may see it: with no value in it.

use super::lexer::Kind;
use super::scan::Scanned;

const MAX_LENGTH: usize = 4000;

/// The statement with `?` for each value, and `…` for all but the first of a list of like items.
pub(crate) fn masked(scanned: &Scanned<'_>) -> String {
    let mut pieces: Vec<Piece<'_>> = Vec::new();
    for (place, statement) in scanned.tokens.split_inclusive(|token| token.is(";")).enumerate() {
        // The value of a setting may be a bare word.
        let is_setting = statement[0].is_any(&["set", "alter"]);
        let (mut follows_set, mut is_value) = (false, false);
        for (at, token) in statement.iter().enumerate() {
            let earlier = &statement[..at];
            let is_truth = token.is_any(&["true", "false"])
                && !earlier.last().is_some_and(|before| before.is_any(&["is", "not"]));
            let is_hidden = matches!(token.kind, Kind::Literal(_) | Kind::Unclosed)
                || is_truth
                || (is_value && token.kind != Kind::Symbol);
            is_value |= is_setting && token.is_any(&["=", "to", "zone"]) && follows_set;
            follows_set |= token.is("set");

            let text = if is_hidden { "?" } else { token.text };
            let is_spaced = token.is_spaced && (place, at) != (0, 0);
            pieces.push(Piece {
                text,
                is_spaced,
                is_value: is_hidden || token.kind == Kind::Parameter,
            });
            shorten_list(&mut pieces);
        }
    }

    let mut text = String::new();
    for piece in pieces {
        if text.len() + piece.text.len() > MAX_LENGTH {
            return text + " …";
        }
        text.extend([if piece.is_spaced { " " } else { "" }, piece.text]);
    }
    text
}

struct Piece<'a> {
    text: &'a str,
    is_spaced: bool,
    is_value: bool,
}

impl Piece<'_> {
    fn is_like(&self, other: &Self) -> bool {
        self.text == other.text || (self.is_value && other.is_value)
    }
}

/// Once a list has just been closed, or one of its items, drops an item that is like the one before.
fn shorten_list(pieces: &mut Vec<Piece<'_>>) {
    /// The most pieces of such an item.
    const LONGEST: usize = 64;
    const MORE: &str = "…";
    let Some((_, list)) =
        pieces.split_last().filter(|(last, _)| matches!(last.text, "," | ")" | "]"))
    else {
        return;
    };

    for length in 1..=LONGEST.min(list.len() / 2) {
        let (before, item) = list.split_at(list.len() - length);
        let (is_shortened, before) = match before {
            [before @ .., _, more, comma] if more.text == MORE && comma.text == "," => {
                (true, before)
            }
            [before @ .., comma] if comma.text == "," => (false, before),
            _ => continue,
        };
        let Some((outside, first)) = before.len().checked_sub(length).map(|at| before.split_at(at))
        else {
            continue;
        };

        let is_item = outside.last().is_some_and(|open| {
            matches!(open.text, "(" | "[") || open.text.eq_ignore_ascii_case("values")
        });
        let are_alike = first.iter().zip(item).all(|(a, b)| a.is_like(b));
        if is_item && are_alike && item.iter().any(|piece| piece.is_value) {
            let end = list.len();
            let more = Piece { text: MORE, is_spaced: true, is_value: false };
            match is_shortened {
                true => drop(pieces.drain(end - length - 1..end)),
                false => drop(pieces.splice(end - length..end, [more])),
            }
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::Escapes;

    #[test]
    fn no_value_is_left() {
        for (text, expected) in [
            (
                "select 'a', 1.5 /* me */ where b = true and c is true order by 2",
                "select ?, ? where b = ? and c is true order by 2",
            ),
            ("x IN (1, 2, 3) OR y IN ($1::int, $2::int)", "x IN (?, …) OR y IN ($1::int, …)"),
            (
                "SET app.tenant TO acme; SET TIME ZONE \"CET\"",
                "SET app.tenant TO ?; SET TIME ZONE ?",
            ),
            ("ALTER ROLE a SET app.key = secret", "ALTER ROLE a SET app.key = ?"),
            ("set request.jwt.claim.sub to \"me\"", "set request.jwt.claim.sub to ?"),
            ("DO $$ secret $$", "DO ?"),
            ("select x'ff', U&'a', 0x1f, 'unclosed", "select ?, ?, ?, ?"),
            ("x ORDER BY 42 - y", "x ORDER BY ? - y"),
        ] {
            assert_eq!(masked(&Scanned::new(text, Escapes::Standard)), expected);
        }
    }
}
