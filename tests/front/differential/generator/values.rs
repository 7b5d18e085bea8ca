//! The values that columns are compared with, as constants or as parameters.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::scope::Field;
use super::{Draft, Parameter};
use crate::front::differential::schema::{Column, Family};

/// Values that are ill-formed, out of range, or written in an unusual way, with `|` between them.
fn odd_values(family: Family) -> &'static str {
    match family {
        Family::Bool => "yes|OFF| t |tr|o|1|2|",
        Family::Integer => {
            "99999999999|32768|-2147483649|9223372036854775808|1.0|1.5|1e2| 7 |+7|007|0x10|1_0|abc|"
        }
        Family::Float => "0.1|1e39|1e309|1e-400|inf|-INF|nan|.5|5.|0x1p3|1,5|",
        Family::Numeric => "0.99000|1e3|1e-3|nan|inf|.5| 1 |1_0|1e|$1|",
        Family::Text => "|ab |ab  |AB|é|%|\\|a very long text that no column of them has",
        Family::Bytes => r"\x0|\xZZ|\X00|\x 00|\000|\\|\9|é",
        Family::Date | Family::Timestamp => {
            "2023-02-29|0000-01-01|2024-1-2|01/02/2024|20240229|Feb 29 2024|epoch|2024-02-28 24:00:00|\
             2024-02-29 11:59:60|2024-02-29 12:00:00.4999995|2024-02-29 12:00 Europe/Berlin|\
             2024-02-29 12:00 EST|2024-02-29 12:00+16|294277-01-01|"
        }
        Family::Time => "24:00:01|23:59:60|1:2|12:00 PM|allballs|120000.5|12:00:00.5+02|",
        Family::Uuid => {
            "{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}|a0ee-bc99-9c0b-4ef8-bb6d-6bb9-bd38-0a11|a0eebc99|"
        }
        Family::Enum | Family::Other => "SAD|sad |pg|1|",
    }
}

/// Types that drivers give a value for this column, other than its own.
fn neighbours(column: &Column) -> &'static [&'static str] {
    match column.family {
        Family::Integer => {
            &["int8", "int8", "int8", "numeric", "numeric", "float8", "int4", "int2"]
        }
        Family::Float => &["float8", "numeric"],
        Family::Numeric => &["numeric", "float8"],
        Family::Text => &["text", "varchar", "varchar", "bpchar"],
        Family::Date | Family::Timestamp => &["date", "timestamp", "timestamptz"],
        _ => &[],
    }
}

impl Draft<'_> {
    /// The text of a value, mostly one that the column has.
    pub(super) fn sample(&mut self, field: &Field) -> Option<String> {
        let (column, rng) = (field.column, &mut self.values);
        if self.may_stray && rng.random_bool(0.1) {
            return Vec::from_iter(odd_values(column.family).split('|'))
                .choose(rng)
                .map(|&odd| odd.into());
        }
        if rng.random_bool(0.02) {
            return None;
        }

        let row =
            if rng.random_bool(0.6) { field.row } else { rng.random_range(0..column.values.len()) };
        let text = column.values[row..].iter().chain(&column.values).flatten().next()?;
        Some(match (column.family, rng.random_range(0..12)) {
            (Family::Text, 0) => format!("{text} "),
            (Family::Text, 1..4) => text.trim_end().into(),
            (Family::Uuid, 0..3) => text.replace('-', ""),
            (Family::Uuid, 3) => text.to_uppercase(),
            (Family::Timestamp, 0) if !text.ends_with("BC") => {
                text.replace(' ', "T").replace("+00", "Z")
            }
            (Family::Timestamp, 1..4) => text.replace("+00", ""),
            (Family::Timestamp, 4) => text.replace("+00", " +00:00"),
            (Family::Timestamp, 5) => text.replace("+00", "-03:30"),
            _ => text.clone(),
        })
    }

    /// The column's type, or sometimes one near it.
    fn type_for<'c>(&mut self, column: &'c Column) -> &'c str {
        let neighbour = neighbours(column).choose(&mut self.shape);
        neighbour.filter(|_| self.chance(0.3)).map_or(&column.ty, |ty| ty)
    }

    /// An operand to compare `field` with.
    pub(super) fn value(&mut self, field: &Field) -> String {
        let (text, ty) = (self.sample(field), self.type_for(field.column));
        self.operand(text, ty)
    }

    /// A constant or a parameter that the master can take as a `ty`.
    pub(super) fn operand(&mut self, text: Option<String>, ty: &str) -> String {
        if self.chance(self.parameter_share) {
            let declared = self.chance(self.declared_share).then(|| ty.into());
            self.parameters.push(Parameter { declared, value: text });
            let parameter = format!("${}", self.parameters.len());
            return if self.chance(0.2) { self.cast(&parameter, ty) } else { parameter };
        }

        let string = self.string(text.as_deref().unwrap_or_default());
        let constant = if text.is_some() { &string } else { "NULL" };
        let (cast, style) = (self.cast(constant, ty), self.below(10));
        let is_digits =
            |text: &str| text.parse::<f64>().is_ok() && text.contains(|c: char| c.is_ascii_digit());
        let is_number = ty.starts_with("int") || ty.starts_with("float") || ty == "numeric";
        match (text.as_deref(), style) {
            (_, 0 | 1) => cast,
            (Some(_), 2) if !ty.starts_with('_') => format!("{ty} {string}"),
            (Some("t"), 4..) if ty == "bool" => "TRUE".into(),
            (Some("f"), 4..) if ty == "bool" => "FALSE".into(),
            (Some(text), 4..) if is_number && is_digits(text) => text.into(),
            _ => constant.into(),
        }
    }

    pub(super) fn integer(&mut self, choices: &[i64]) -> String {
        let number = choices.choose(&mut self.values).unwrap().to_string();
        let ty = self.pick(&["int2", "int4", "int8"]);
        if self.chance(self.parameter_share) { self.operand(Some(number), ty) } else { number }
    }

    /// An array of values for `field`.
    pub(super) fn array(&mut self, field: &Field) -> String {
        let ty = format!("_{}", self.type_for(field.column));
        if self.chance(0.35) {
            let items =
                format!("ARRAY[{}]", self.several(4, |draft| draft.value(field)).join(", "));
            // Without a cast, an array of strings is one of text.
            let is_bare = self.chance(if field.column.family == Family::Text { 0.7 } else { 0.05 });
            return if is_bare { items } else { self.cast(&items, &ty) };
        }

        let quote = |text: String| match text.chars().all(char::is_alphanumeric) && !text.is_empty()
        {
            true => text,
            false => format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"")),
        };
        let length = *[0, 1, 2, 2, 3, 3, 5, 12].choose(&mut self.values).unwrap();
        let items =
            Vec::from_iter((0..length).map(|_| self.sample(field).map_or("NULL".into(), quote)));
        self.operand(Some(format!("{{{}}}", items.join(","))), &ty)
    }

    /// What follows LIKE. No pattern ends in its escape, which fails only for some rows.
    pub(super) fn pattern(&mut self, field: &Field) -> String {
        let letters = Vec::from_iter(self.sample(field).unwrap_or_default().chars());
        let escape = self.pick(&['\\', '\\', '\\', '!', '/']);
        let literal = |letters: &[char]| {
            let special = |letter| ['%', '_', escape].contains(&letter).then_some(escape);
            String::from_iter(letters.iter().flat_map(|&it| special(it).into_iter().chain([it])))
        };
        let (head, tail) = letters.split_at(self.values.random_range(0..=letters.len()));
        let (head, rest, tail) =
            (literal(head), literal(tail.get(1..).unwrap_or_default()), literal(tail));

        let ty = self.pick(&["text", "varchar"]);
        let pattern = match self.below(8) {
            0 => format!("{} || '%'", self.operand(Some(head), ty)),
            1 => format!("'%' || {} || '%'", self.operand(Some(tail), ty)),
            2 => self.operand(Some(format!("%{tail}")), ty),
            3 => self.operand(Some(format!("{head}_{rest}")), ty),
            4 => self.operand(Some(format!("{head}{tail}")), ty),
            5 => self.operand(Some(format!("{head}%_%{rest}")), ty),
            _ => self.operand(Some(format!("{head}%")), ty),
        };
        if escape == '\\' { pattern } else { format!("{pattern} ESCAPE '{escape}'") }
    }
}
