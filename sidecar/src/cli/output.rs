//! Text for people.

use std::io::Write;

use nearcopy_core::Result;
use serde_json::value::RawValue;

use crate::http::json::{Members, from_json};

/// Prints a line. A reader that has gone, as `head` does, is no error.
pub(super) fn print(text: impl AsRef<str>) {
    let _ = writeln!(std::io::stdout().lock(), "{}", text.as_ref().trim_end());
}

/// Prints a warning, apart from the output that a script reads.
pub(super) fn warn(text: &str) {
    let _ = writeln!(std::io::stderr().lock(), "warning: {}", printable(text));
}

/// `text` with nothing in it that a terminal would act on.
pub(super) fn printable(text: &str) -> String {
    text.chars()
        .map(
            |letter| {
                if letter.is_control() {
                    letter.escape_default().to_string()
                } else {
                    letter.into()
                }
            },
        )
        .collect()
}

/// Prints JSON objects as a table, and then their number with a `remark`.
pub(super) fn print_rows(rows: &[Box<RawValue>], remark: &str) -> Result<()> {
    let rows: Vec<Members> = rows.iter().map(|row| from_json(row.get())).collect::<Result<_>>()?;
    let cell = |value: &RawValue| match value.get() {
        "null" => "NULL".into(),
        json => serde_json::from_str(json).unwrap_or_else(|_| json.to_owned()),
    };

    if let Some(Members(first)) = rows.first() {
        let cells = Vec::from_iter(
            rows.iter().map(|row| row.0.iter().map(|(_, value)| cell(value)).collect()),
        );
        print(table(&Vec::from_iter(first.iter().map(|(name, _)| name.as_str())), &cells));
    }
    print(format!("({} row{}{remark})", rows.len(), if rows.len() == 1 { "" } else { "s" }));
    Ok(())
}

/// Aligns `rows` under `header`, with columns of numbers to the right.
pub(super) fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(|name| (*name).to_owned()).collect();
    let lines: Vec<Vec<String>> = [&header]
        .into_iter()
        .chain(rows)
        .map(|row| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    let width = |cell: &String| unicode_width::UnicodeWidthStr::width(cell.as_str());
    let layout = |at: usize| {
        let cells = || lines.iter().filter_map(move |line| line.get(at));
        (
            cells().map(width).max().unwrap_or(0),
            !rows.is_empty()
                && cells().skip(1).all(|cell| cell == "NULL" || cell.parse::<f64>().is_ok()),
        )
    };
    let layouts: Vec<_> = (0..header.len()).map(layout).collect();
    let line = |cells: &Vec<String>| {
        let padded = cells.iter().zip(&layouts).map(|(cell, (room, numeric))| {
            match " ".repeat(room - width(cell)) {
                gap if *numeric => gap + cell,
                gap => format!("{cell}{gap}"),
            }
        });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    lines.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn columns_line_up_and_control_characters_are_shown() {
        let rows = [
            vec!["7".into(), "\u{65e5}\u{672c}".into(), "a".into()],
            vec!["100".into(), "\x1b".into(), "b".into()],
        ];
        assert_eq!(
            super::table(&["id", "name", "x"], &rows),
            " id  name    x\n  7  \u{65e5}\u{672c}    a\n100  \\u{1b}  b"
        );
    }
}
