//! The length of a PostgreSQL interval, in any of the four styles that it prints.
//!
//! It compares them with a day as 24 hours, and a month as 30 days.

use super::clock::{self, DAY, HOUR, MINUTE, SECOND, digits, signed, times};

const MONTH: i128 = 30 * DAY;
const YEAR: i128 = 12 * MONTH;
/// No interval is longer, with all of its months, days and microseconds.
const LONGEST: i128 = (MONTH + DAY) * (1 << 31) + (1 << 63);

const UNITS: [(i128, &[&str]); 9] = [
    (YEAR, &["y", "yr", "yrs", "year", "years"]),
    (MONTH, &["mon", "mons", "month", "months"]),
    (7 * DAY, &["w", "week", "weeks"]),
    (DAY, &["d", "day", "days"]),
    (HOUR, &["h", "hr", "hrs", "hour", "hours"]),
    (MINUTE, &["m", "min", "mins", "minute", "minutes"]),
    (SECOND, &["s", "sec", "secs", "second", "seconds"]),
    (1000, &["ms", "millisecond", "milliseconds"]),
    (1, &["us", "microsecond", "microseconds"]),
];

/// The microseconds in `text`.
pub(crate) fn parse(text: &str) -> Option<i128> {
    let text = text.to_ascii_lowercase();
    let length = match text.strip_prefix('p') {
        _ if text.len() > 200 => return None,
        Some(designated) => iso_8601(designated)?,
        None if text.contains(char::is_alphabetic) => with_units(&text)?,
        None => sql_standard(&text)?,
    };
    (length.abs() <= LONGEST).then_some(length)
}

/// Each part has its sign, so every style reads it alike.
pub(crate) fn print(length: i128) -> String {
    let months = (length / MONTH).clamp(i32::MIN.into(), i32::MAX.into());
    let rest = length - months * MONTH;
    let time = rest % DAY;
    format!(
        "{months:+} mons {:+} days {}{}",
        rest / DAY,
        if time < 0 { "" } else { "+" },
        clock::print(time, 0)
    )
}

/// Whether `text` is like `-1 2:00`, whose sign is that of all parts in one style only.
pub(crate) fn has_unclear_sign(text: &str) -> bool {
    let words = Vec::from_iter(text.trim_start_matches(['@', ' ']).split_whitespace());
    let is_unsigned = |word: &&str| !word.starts_with(['+', '-']);
    !text.contains(char::is_alphabetic)
        && matches!(&words[..], [first, rest @ ..] if first.starts_with('-') && !rest.is_empty() && rest.iter().all(is_unsigned))
}

fn amount(number: &str, unit: i128) -> Option<i128> {
    let (sign, number) = signed(number);
    // The master rounds a part of a year to whole months.
    times(number, unit)
        .filter(|length| unit != YEAR || length % MONTH == 0)
        .map(|length| sign * length)
}

/// `1y2m3dt4h5m6.5s`, after the `p`.
fn iso_8601(text: &str) -> Option<i128> {
    let (date, time) = text.split_once('t').unwrap_or((text, ""));
    let sum = |parts: &str, units: &[(char, i128)]| -> Option<i128> {
        let part = |part: &str| {
            units.iter().find_map(|(letter, unit)| amount(part.strip_suffix(*letter)?, *unit))
        };
        parts.split_inclusive(char::is_alphabetic).map(part).sum()
    };
    let date = sum(date, &[('y', YEAR), ('m', MONTH), ('w', 7 * DAY), ('d', DAY)])?;
    let time = sum(time, &[('h', HOUR), ('m', MINUTE), ('s', SECOND)])?;
    (!text.is_empty()).then_some(date + time)
}

/// `1 year -2 days +03:00:00`, `@ 1 day 2 hours ago` or `90min`.
fn with_units(text: &str) -> Option<i128> {
    let text = text.trim_start_matches('@');
    let (sign, text) = text.strip_suffix(" ago").map_or((1, text), |rest| (-1, rest));

    let mut words = text.split_whitespace();
    let mut length = None;
    while let Some(word) = words.next() {
        let part = clock::parse(word).or_else(|| {
            let (number, unit) = match word.find(char::is_alphabetic) {
                Some(at) => word.split_at(at),
                None => (word, words.next()?),
            };
            amount(number, UNITS.iter().find(|(_, names)| names.contains(&unit))?.0)
        });
        *length.get_or_insert(0) += sign * part?;
    }
    length
}

/// `1-2`, `3 4:05:06`, `+1-2 -3 +4:05:06` or seconds. A sign that stands alone is that of all parts.
fn sql_standard(text: &str) -> Option<i128> {
    let text = text.trim_start_matches(['@', ' ']);
    let words = Vec::from_iter(text.split_whitespace());
    let has_one_sign = words.iter().skip(1).all(|word| !word.starts_with(['+', '-']));
    if let Some(rest) =
        text.strip_prefix('-').filter(|rest| has_one_sign && !rest.starts_with(['+', '-']))
    {
        return sql_standard(rest).map(|length| -length);
    }

    let years_and_months = |word: &str| {
        let (sign, word) = signed(word);
        let (years, months) = word.split_once('-')?;
        Some(sign * (digits(years)? * YEAR + digits(months).filter(|months| *months < 12)? * MONTH))
    };
    match words[..] {
        [only] => {
            clock::parse(only).or_else(|| years_and_months(only)).or_else(|| amount(only, SECOND))
        }
        [days, time] => Some(amount(days, DAY)? + clock::parse(time)?),
        [months, days, time] => {
            Some(years_and_months(months)? + amount(days, DAY)? + clock::parse(time)?)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn what_is_read_prints_as_the_same_length(text in "([-+@:. PTYMS]|[0-9]{1,20}|years|ago){1,8}") {
            if let Some(length) = parse(&text) {
                prop_assert_eq!(parse(&print(length)), Some(length));
            }
        }
    }
}
