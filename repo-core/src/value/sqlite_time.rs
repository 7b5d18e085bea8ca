//! Times in SQLite, which has no type for them: each program spells them as text or as a number.
//!
//! The master sorts by the same function as the copy does, in a collation. That is given only text,
//! so a number reaches it after [`NUMBER_MARK`].

use std::borrow::Cow;
use std::ops::RangeInclusive;

use super::{DateTime, Value};

/// What precedes a number that was made text.
pub const NUMBER_MARK: &str = "#";
/// The years 1 to 9999. As for SQLite's `auto`, any other number counts seconds since 1970.
const JULIAN_DAYS: RangeInclusive<f64> = 1_721_425.5..=5_373_484.5;
const JULIAN_1970: f64 = 2_440_587.5;
const DAY: i128 = 86_400_000_000;

/// The time in UTC that `value` stands for, cut to microseconds.
pub(crate) fn read(value: &Value) -> Option<DateTime> {
    let at = match value {
        Value::Int(number) => from_number(*number as f64),
        Value::Float(number) => from_number(*number),
        Value::Text(text) => match text.strip_prefix(NUMBER_MARK) {
            Some(number) => from_number(number.parse().ok()?),
            None => from_text(text.trim_end()),
        },
        _ => None,
    };
    at.filter(|at| starts_with_day(&day_of(*at)) && day_of(*at).len() == 10)
}

fn from_number(number: f64) -> Option<DateTime> {
    let micros = match JULIAN_DAYS.contains(&number) {
        // A float has no digits left for less than a millisecond.
        true => ((number - JULIAN_1970) * 86_400_000.0).round() as i128 * 1000,
        false if number.abs() < 1e12 => {
            number.floor() as i128 * 1_000_000 + (number.rem_euclid(1.0) * 1e6).round() as i128
        }
        false => return None,
    };
    DateTime::from_distant_unix_micros(micros)
}

fn from_text(text: &str) -> Option<DateTime> {
    if !starts_with_day(text) {
        return None;
    }
    // Go follows the offset with the zone's name.
    let is_name = |word: &str| word.len() > 2 && word.bytes().all(|it| it.is_ascii_uppercase());
    let named = text.rsplit_once(' ').filter(|(_, word)| is_name(word));
    let (text, zone) = named.unwrap_or((text, "UTC"));

    let (at, has_offset) = DateTime::parse(&without_nanoseconds(text))?;
    ((has_offset || zone == "UTC") && at.to_distant_unix_micros().is_some()).then_some(at)
}

fn starts_with_day(text: &str) -> bool {
    let fits =
        |(given, form): (u8, u8)| if form == b'-' { given == form } else { given.is_ascii_digit() };
    text.len() >= 10 && text.bytes().zip(*b"0000-00-00").all(fits)
}

fn without_nanoseconds(text: &str) -> Cow<'_, str> {
    let Some((whole, rest)) = text.split_once('.') else { return text.into() };
    match rest.bytes().take_while(u8::is_ascii_digit).count() {
        ..=6 => text.into(),
        digits => format!("{whole}.{}{}", &rest[..6], &rest[digits..]).into(),
    }
}

fn day_of(at: DateTime) -> String {
    let mut day = String::new();
    at.write(None, "", &mut day);
    day
}

/// The one spelling of `at` that sorts as text does: it has no zone, and no needless decimals.
pub(crate) fn spell(at: DateTime) -> String {
    let mut text = String::new();
    at.write(Some('T'), "", &mut text);
    text
}

/// What `value` is compared as. One that is no time is compared as its text.
pub fn sortable(value: &Value) -> Value {
    match (read(value), value) {
        (Some(at), _) => spell(at).into(),
        (None, Value::Int(_) | Value::Float(_)) => format!("{NUMBER_MARK}{value}").into(),
        (None, other) => other.clone(),
    }
}

/// The day that is so many `days` from `at`, as each text of that day begins.
pub(crate) fn day_after(at: DateTime, days: i8) -> Option<String> {
    let micros = at.to_distant_unix_micros()? + i128::from(days) * DAY;
    DateTime::from_distant_unix_micros(micros).map(day_of).filter(|day| day.len() == 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_usual_spelling_is_read_and_nothing_is_guessed() {
        let noon = [
            "2024-01-31 12:00".into(),
            "2024-01-31T12:00:00.000Z".into(),
            "2024-01-31 12:00:00.000000999".into(),
            "2024-02-01 01:00:00+13:00".into(),
            "2024-01-31 13:00:00 +0100 CET".into(),
            "2024-01-31 12:00:00 UTC".into(),
            "#1706702400".into(),
            Value::Int(1_706_702_400),
            Value::Int(2_460_341),
        ];
        for value in noon {
            assert_eq!(sortable(&value), "2024-01-31T12:00:00".into(), "{value}");
        }
        assert_eq!(sortable(&Value::Float(-0.25)), "1969-12-31T23:59:59.75".into());

        let milliseconds = Value::Int(1_706_702_400_000);
        let others =
            ["2024-02-30", "2024-01-31 12:00 CET", "31/01/2024", "", "#inf", "\u{e9}.1234567"];
        for value in others.map(Value::from).into_iter().chain([milliseconds]) {
            assert_eq!(read(&value), None, "{value}");
        }
    }
}
