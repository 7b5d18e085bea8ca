//! The many ways to write the same tokens.

use super::Draft;

/// Text between two of these keeps its case and its spaces.
const VERBATIM: char = '\u{1}';

const RESERVED: [&str; 2] = ["user", "order"];

impl Draft<'_> {
    pub(super) fn identifier(&mut self, name: &str) -> String {
        let needs_quotes =
            RESERVED.contains(&name) || name.contains(|c: char| c.is_uppercase() || c == '.');
        match self.below(10) {
            style if needs_quotes || style < 3 => format!("{VERBATIM}\"{name}\"{VERBATIM}"),
            3 => name.to_uppercase(),
            _ => name.into(),
        }
    }

    pub(super) fn string(&mut self, text: &str) -> String {
        let doubled = text.replace('\'', "''");
        let quoted = match self.below(16) {
            0 => format!("E'{}'", doubled.replace('\\', r"\\")),
            1 => format!("e'{}'", String::from_iter(text.chars().map(escaped))),
            2 if !text.contains('$') => format!("$${text}$$"),
            3 => format!("$q${text}$q$"),
            _ => format!("'{doubled}'"),
        };
        format!("{VERBATIM}{quoted}{VERBATIM}")
    }

    pub(super) fn cast(&mut self, operand: &str, ty: &str) -> String {
        let standard = match ty {
            "bool" => "boolean",
            "int2" => "smallint",
            "int4" => self.pick(&["int", "INTEGER"]),
            "int8" => "BIGINT",
            "float4" => "real",
            "float8" => self.pick(&["double precision", "float"]),
            "numeric" => "decimal",
            "varchar" => "character varying",
            "timestamp" => "TIMESTAMP WITHOUT TIME ZONE",
            "timestamptz" => "TIMESTAMP WITH TIME ZONE",
            _ => ty,
        };
        let ty = ty
            .strip_prefix('_')
            .map_or(self.pick(&[ty, standard]).into(), |item| format!("{item}[]"));
        if self.chance(0.25) {
            format!("CAST({operand} AS {ty})")
        } else {
            format!("{operand}::{ty}")
        }
    }

    /// Varies the case of a finished statement's words, and what lies between them.
    pub(super) fn respell(&mut self, text: &str) -> String {
        let (lower_share, gap_share) =
            (self.pick(&[0.0, 0.0, 1.0, 0.5]), self.pick(&[0.0, 0.0, 0.15]));
        let gaps = ["  ", "\n", "\t", "\r\n", "/**/", " /* it's /* $1 */ ; */ ", " -- \"or 1\n"];

        let mut spelled = String::from(self.maybe(0.05, "/* app='shop' */ "));
        for (at, part) in text.split(VERBATIM).enumerate() {
            if at % 2 == 1 {
                spelled.push_str(part);
                continue;
            }
            let is_lower = self.chance(lower_share);
            for letter in part.chars() {
                match letter {
                    ' ' if self.chance(gap_share) => spelled.push_str(self.pick(&gaps)),
                    _ if is_lower => spelled.push(letter.to_ascii_lowercase()),
                    _ => spelled.push(letter),
                }
            }
        }
        spelled + self.pick(&["", "", "", "", ";", " ;\n", " -- end"])
    }
}

fn escaped(letter: char) -> String {
    match letter {
        '\'' | '\\' => format!("\\{letter}"),
        '\n' => r"\n".into(),
        ' ' => r"\040".into(),
        'a' => r"\x61".into(),
        '\u{80}'..='\u{ffff}' => format!("\\u{:04x}", u32::from(letter)),
        _ => letter.into(),
    }
}
