//! How a schema records what only MySQL needs to know of a column.

use nearcopy_core::backend::Ranking;
use nearcopy_core::{Column, Type};

/// A column's `native` is its data type and its character set, and may go on with a collation.
pub(super) fn native(column: &Column) -> (&str, &str) {
    let (data_type, rest) = column.native.split_once(' ').unwrap_or_default();
    (data_type, rest.split_once(' ').map_or(rest, |(charset, _)| charset))
}

/// The collation that a literal must name to be compared with the column.
///
/// A view's column may be a literal itself. Then neither collation prevails, which is an error.
pub(super) fn literal_collation(column: &Column) -> Option<&str> {
    column.native.split(' ').nth(2)
}

/// The bits of an integer type.
pub(super) fn width(data_type: &str) -> Option<u32> {
    [("tinyint", 8), ("smallint", 16), ("mediumint", 24), ("int", 32), ("bigint", 64)]
        .iter()
        .find(|(name, _)| *name == data_type)
        .map(|(_, bits)| *bits)
}

/// The labels of an ENUM or SET, and whether it is a SET.
pub(super) fn labels(column: &Column) -> Option<(Vec<String>, bool)> {
    let (kind, list) =
        column.declared.split_once("('").filter(|(kind, _)| matches!(*kind, "enum" | "set"))?;
    let (mut labels, mut label, mut letters) = (Vec::new(), String::new(), list.chars());
    while let Some(letter) = letters.next() {
        match (letter, matches!(letter, '\'' | '\\').then(|| letters.next()).flatten()) {
            ('\'', Some(',' | ')')) => {
                labels.push(std::mem::take(&mut label));
                letters.next();
            }
            ('\\', Some('0')) => label.push('\0'),
            ('\\', Some('n')) => label.push('\n'),
            ('\\', Some('r')) => label.push('\r'),
            (letter, escaped) => label.push(escaped.unwrap_or(letter)),
        }
    }
    Some((labels, kind == "set"))
}

pub(super) fn ranking(column: &Column) -> Option<Ranking> {
    match native(column).0 {
        "enum" if !is_opaque(column) => Some(Ranking::SortedLabels(labels(column)?.0.into())),
        "time" => Some(Ranking::Elapsed),
        "inet4" => Some(Ranking::Ipv4),
        "inet6" => Some(Ranking::Ipv6),
        _ => None,
    }
}

/// Whether only the server can say how a logged value of the column prints.
pub(super) fn is_opaque(column: &Column) -> bool {
    match (native(column), &column.ty) {
        (("json", _), _) => true,
        // The catalog shows a question mark for a letter that it cannot hold.
        (("enum" | "set", _), _) => column.declared.contains('?'),
        (("time", _), _) => false,
        (("year", _), _) => column.declared == "year(2)",
        ((_, charset), Type::Text | Type::Json) => {
            !matches!(charset, "utf8" | "utf8mb3" | "utf8mb4" | "ascii" | "latin1")
        }
        (_, ty) => *ty == Type::Other,
    }
}
