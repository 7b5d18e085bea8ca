//! Times of day, and lengths of time that are written like them, as microseconds.

pub(super) const SECOND: i128 = 1_000_000;
pub(super) const MINUTE: i128 = 60 * SECOND;
pub(crate) const HOUR: i128 = 60 * MINUTE;
pub(crate) const DAY: i128 = 24 * HOUR;

/// More than the seconds between the furthest zones.
const ZONES: i128 = 200_000;

/// Takes a sign off `text`, and gives it as a factor.
pub(super) fn signed(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

pub(super) fn digits(text: &str) -> Option<i128> {
    text.bytes()
        .all(|byte| byte.is_ascii_digit())
        .then(|| text.parse::<u64>().ok().map(i128::from))?
}

/// A number such as `1.5`, times `unit`, if that is whole.
pub(super) fn times(number: &str, unit: i128) -> Option<i128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let fraction = fraction.trim_end_matches('0');
    let scaled = digits(&format!("{whole}{fraction}"))? * unit;
    let divisor = 10_i128.checked_pow(fraction.len().try_into().ok()?)?;
    (scaled % divisor == 0).then(|| scaled / divisor)
}

/// Reads `[-]H:MM[:SS[.f]]`, with any number of hours.
pub(crate) fn parse(text: &str) -> Option<i128> {
    let (sign, text) = signed(text);
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "0"));
    let minutes = digits(minutes).filter(|minutes| *minutes < 60)?;
    let seconds = times(seconds, SECOND).filter(|micros| *micros < MINUTE)?;
    Some(sign * (digits(hours)? * HOUR + minutes * MINUTE + seconds))
}

/// With at least this many `decimals`, and no needless ones past those.
pub(crate) fn print(micros: i128, decimals: usize) -> String {
    let sign = if micros < 0 { "-" } else { "" };
    let micros = micros.abs();
    let fraction = format!("{:06}", micros % SECOND);
    let fraction = &fraction[..fraction.trim_end_matches('0').len().max(decimals.min(6))];
    let point = if fraction.is_empty() { "" } else { "." };
    format!(
        "{sign}{:02}:{:02}:{:02}{point}{fraction}",
        micros / HOUR,
        micros / MINUTE % 60,
        micros / SECOND % 60
    )
}

/// A number in PostgreSQL's order of times with a zone: by the time in UTC, and then from east to west.
pub(crate) fn parse_zoned(text: &str) -> Option<i128> {
    let (time, zone) = text.split_at(text.find(['+', '-', 'Z', 'z']).unwrap_or(text.len()));
    let time = parse(time.trim_end()).filter(|time| *time <= DAY)?;
    let east = match zone {
        "" | "Z" | "z" => 0,
        _ => parse(zone).or_else(|| parse(&format!("{zone}:00")))?,
    };
    (east.abs() < 16 * HOUR && east % SECOND == 0)
        .then(|| (time - east) * ZONES + ZONES / 2 - east / SECOND)
}

/// The inverse of [`parse_zoned`].
pub(crate) fn print_zoned(number: i128) -> String {
    let east = (ZONES / 2 - number.rem_euclid(ZONES)) * SECOND;
    format!(
        "{}{}{}",
        print(number.div_euclid(ZONES) + east, 0),
        if east < 0 { "" } else { "+" },
        print(east, 0)
    )
}
