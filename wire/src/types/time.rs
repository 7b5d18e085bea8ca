//! Days and times, as text and as numbers.

use nearcopy_core::DateTime;

use super::Zone;

pub(super) const SECOND: i128 = 1_000_000;
pub(super) const DAY: i128 = 86_400 * SECOND;
/// The master counts from the start of the year 2000.
pub(super) const EPOCH: i128 = 946_684_800 * SECOND;
/// The years 1 to 9999, in which values are taken from clients.
const USUAL: std::ops::Range<i128> = -62_135_596_800 * SECOND..253_402_300_800 * SECOND;

pub(super) fn infinity(is_positive: bool) -> Option<DateTime> {
    DateTime::parse(if is_positive { "infinity" } else { "-infinity" }).map(|(at, _)| at)
}

/// For microseconds since 1970.
pub(super) fn usual(micros: i128) -> Option<DateTime> {
    DateTime::from_distant_unix_micros(micros).filter(|_| USUAL.contains(&micros))
}

pub(super) fn seconds(micros: i128) -> i64 {
    micros.div_euclid(SECOND) as i64
}

/// The instant at which the clocks of `zone` show `local`.
pub(super) fn instant(local: DateTime, zone: Option<&Zone>) -> Option<DateTime> {
    let Some(micros) = local.to_distant_unix_micros() else { return Some(local) };
    usual(micros - i128::from(zone?.east_of_local(seconds(micros))?) * SECOND)
}

/// A day and time as it is written, and its offset in seconds if it has one.
pub(super) struct Written {
    pub(super) local: DateTime,
    pub(super) east: Option<i128>,
}

/// Reads `2024-01-31[ 10:00[:00[.5]]][+01[:00]]`, which no DateStyle reads otherwise.
pub(super) fn read(text: &str) -> Option<Written> {
    if let "infinity" | "-infinity" = text {
        return Some(Written { local: infinity(text == "infinity")?, east: None });
    }
    let (day, rest) = text.split_at_checked(10)?;
    let [year, month, day] = match day.as_bytes() {
        [_, _, _, _, b'-', _, _, b'-', _, _] => {
            [0..4, 5..7, 8..10].map(|part| digits(day.get(part)?))
        }
        _ => return None,
    };

    let (time, zone) = rest.split_at(rest.find(['+', '-', 'Z']).unwrap_or(rest.len()));
    let micros = match time.strip_suffix(' ').unwrap_or(time) {
        // Without a space, a minus would go on with the day.
        "" if zone.is_empty() || time == " " => 0,
        time => clock(time.strip_prefix([' ', 'T'])?).filter(|micros| *micros < DAY)?,
    };
    let local = DateTime::new(
        year.filter(|year| *year > 0)? as i32,
        month? as u8,
        day? as u8,
        micros as u64,
    )?;
    local.to_distant_unix_micros()?;
    Some(Written { local, east: if zone.is_empty() { None } else { Some(offset(zone)?) } })
}

fn digits(text: &str) -> Option<i128> {
    text.parse().ok().filter(|_| text.len() < 18 && text.bytes().all(|byte| byte.is_ascii_digit()))
}

fn sixtieths(text: &str) -> Option<i128> {
    digits(text).filter(|count| text.len() == 2 && *count < 60)
}

/// The microseconds of `HH:MM[:SS[.ffffff]]`, with any number of hours.
pub(super) fn clock(text: &str) -> Option<i128> {
    let (hours, rest) = text.split_once(':').filter(|(hours, _)| hours.len() >= 2)?;
    let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "00"));
    let (seconds, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
    let fraction = digits(fraction)? * 10_i128.pow(6_usize.checked_sub(fraction.len())? as u32);
    Some(
        ((digits(hours)? * 60 + sixtieths(minutes)?) * 60 + sixtieths(seconds)?) * SECOND
            + fraction,
    )
}

/// The seconds of `Z`, `+01`, `+0100`, `+01:00` or `+01:00:00`.
pub(super) fn offset(text: &str) -> Option<i128> {
    let (sign, rest) = match text.split_at_checked(1)? {
        ("Z", "") => return Some(0),
        ("+", rest) => (1, rest),
        ("-", rest) => (-1, rest),
        _ => return None,
    };
    let seconds = match rest.len() {
        2 => digits(rest)? * 3600,
        4 => digits(rest.get(..2)?)? * 3600 + sixtieths(rest.get(2..)?)? * 60,
        5 | 8 if rest.as_bytes()[2] == b':' => clock(rest)? / SECOND,
        _ => return None,
    };
    (seconds < 16 * 3600).then_some(sign * seconds)
}

/// A time of day as the master prints it.
pub(super) fn print_clock(micros: i128) -> Option<String> {
    let (seconds, fraction) = (micros / SECOND, format!(".{:06}", micros % SECOND));
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    let text =
        format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    (0..=DAY).contains(&micros).then_some(text)
}

pub(super) fn print_offset(east: i32) -> String {
    let (sign, seconds) = (if east < 0 { '-' } else { '+' }, east.abs());
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (hours, 0, 0) => format!("{sign}{hours:02}"),
        (hours, minutes, 0) => format!("{sign}{hours:02}:{minutes:02}"),
        (hours, minutes, seconds) => format!("{sign}{hours:02}:{minutes:02}:{seconds:02}"),
    }
}

#[derive(Default)]
pub(super) struct Interval {
    pub(super) months: i32,
    pub(super) days: i32,
    pub(super) micros: i64,
}

impl Interval {
    /// Reads what the master prints in its own style, such as `1 year -2 days +03:00:00`.
    pub(super) fn read(text: &str) -> Option<Self> {
        let mut interval = Self::default();
        let mut words = text.split(' ');
        while let Some(word) = words.next() {
            if word.contains(':') {
                let sign = if word.starts_with('-') { -1 } else { 1 };
                interval.micros =
                    (sign * clock(word.trim_start_matches(['+', '-']))?).try_into().ok()?;
                continue;
            }
            let count: i32 = word.parse().ok()?;
            match words.next()?.trim_end_matches('s') {
                "year" => interval.months = count.checked_mul(12)?,
                "mon" => interval.months = interval.months.checked_add(count)?,
                "day" => interval.days = count,
                _ => return None,
            }
        }
        Some(interval)
    }
}
