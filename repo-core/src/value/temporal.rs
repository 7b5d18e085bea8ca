//! Dates and times, over the whole range that masters allow.

use serde::{Deserialize, Serialize};

const SECOND: u64 = 1_000_000;
const DAY: u64 = 86_400 * SECOND;

/// A calendar day and a time of day, to the microsecond.
///
/// Calendar crates cannot hold what masters store: PostgreSQL's infinities and years up to
/// 5874897, or MySQL's zero month and day. So this keeps the fields as they are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DateTime {
    /// Negative before the common era: -44 is 44 BC. Zero is MySQL's year 0000.
    year: i32,
    month: u8,
    day: u8,
    micros: u64,
}

impl DateTime {
    const INFINITY: Self = Self { year: i32::MAX, month: 0, day: 0, micros: 0 };
    const NEG_INFINITY: Self = Self { year: i32::MIN, ..Self::INFINITY };

    /// A day, with years before the common era negative, and the microseconds since its midnight.
    pub fn new(year: i32, month: u8, day: u8, micros: u64) -> Option<Self> {
        (month <= 12 && day <= 31 && micros < DAY).then_some(Self { year, month, day, micros })
    }

    /// The time in UTC, `micros` microseconds after 1970 began.
    pub fn from_unix_micros(micros: i64) -> Option<Self> {
        let at = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::from_microsecond(micros).ok()?);
        let year = i32::from(at.year());
        let year = if year > 0 { year } else { year - 1 };
        Self::new(year, at.month() as u8, at.day() as u8, micros.rem_euclid(DAY as i64) as u64)
    }

    /// The same, also past the year 9999.
    #[doc(hidden)]
    pub fn from_distant_unix_micros(micros: i128) -> Option<Self> {
        // The calendar repeats every 400 years.
        const CYCLE: i128 = 146_097 * DAY as i128;
        let cycles = if micros < CYCLE { 0 } else { micros / CYCLE };
        let at = Self::from_unix_micros((micros - cycles * CYCLE).try_into().ok()?)?;
        Some(Self { year: (i128::from(at.year) + 400 * cycles).try_into().ok()?, ..at })
    }

    /// The inverse of [`DateTime::from_distant_unix_micros`]. An infinity has none.
    #[doc(hidden)]
    pub fn to_distant_unix_micros(self) -> Option<i128> {
        let year = if self.year < 0 { self.year + 1 } else { self.year };
        let (cycles, year) = (year.div_euclid(400), year.rem_euclid(400));
        let day = jiff::civil::Date::new(year as i16, self.month as i8, self.day as i8).ok()?;
        let days = day.duration_since(jiff::civil::date(1970, 1, 1)).as_hours() / 24;
        let days = i128::from(days) + i128::from(cycles) * 146_097;
        Some(days * i128::from(DAY) + i128::from(self.micros))
    }

    /// The microseconds since midnight.
    pub fn micros(self) -> u64 {
        self.micros
    }

    /// An 81-bit number that is ordered as the times are.
    pub fn to_bits(self) -> u128 {
        let year = self.year.cast_unsigned() ^ (1 << 31);
        u128::from(year) << 49
            | u128::from(self.month) << 45
            | u128::from(self.day) << 40
            | u128::from(self.micros)
    }

    /// The inverse of [`DateTime::to_bits`].
    pub fn from_bits(bits: u128) -> Option<Self> {
        let year = (u32::try_from(bits >> 49).ok()? ^ (1 << 31)).cast_signed();
        let field = |shift: u32, width: u32| (bits >> shift) as u64 & ((1 << width) - 1);
        Self::new(year, field(45, 4) as u8, field(40, 5) as u8, field(0, 40))
    }

    /// Reads what masters print and people type. Returns the time moved to UTC, and whether the
    /// text had an offset.
    pub fn parse(text: &str) -> Option<(Self, bool)> {
        match text {
            "infinity" | "Infinity" | "+infinity" => return Some((Self::INFINITY, false)),
            "-infinity" | "-Infinity" => return Some((Self::NEG_INFINITY, false)),
            _ => {}
        }
        let (text, era) = text.strip_suffix(" BC").map_or((text, 1), |text| (text, -1));
        let mut input = Scanner(text.as_bytes());
        let year = input.number(4, 7)? as i32 * era;
        input.skip(b"-").then_some(())?;
        let month = input.number(1, 2)? as u8;
        input.skip(b"-").then_some(())?;
        let day = input.number(1, 2)? as u8;
        let micros = if input.skip(b"Tt ") { input.time()? } else { 0 };
        let at = Self::new(year, month, day, micros)?;
        if input.0.is_empty() {
            return Some((at, false));
        }
        let offset = input.offset()?;
        input.0.is_empty().then_some(())?;
        Some((at.minus_seconds(offset)?, true))
    }

    /// Whether the day is on the calendar, or is one of the special values that masters have.
    pub(crate) fn is_plausible(self) -> bool {
        self.month == 0 || self.day <= self.days_in_month()
    }

    fn days_in_month(self) -> u8 {
        let year = if self.year < 0 { self.year + 1 } else { self.year };
        match self.month {
            2 if year % 4 == 0 && (year % 100 != 0 || year % 400 == 0) => 29,
            2 => 28,
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }

    fn minus_seconds(mut self, seconds: i64) -> Option<Self> {
        if seconds == 0 {
            return Some(self);
        }
        if self.month == 0 || self.day == 0 || !self.is_plausible() {
            return None;
        }
        let micros = self.micros as i64 - seconds * SECOND as i64;
        self.micros = micros.rem_euclid(DAY as i64) as u64;
        match micros.div_euclid(DAY as i64) {
            0 => {}
            1 if self.day < self.days_in_month() => self.day += 1,
            1 if self.month < 12 => (self.month, self.day) = (self.month + 1, 1),
            1 => (self.year, self.month, self.day) = (skip_zero(self.year, 1), 1, 1),
            _ if self.day > 1 => self.day -= 1,
            _ if self.month > 1 => {
                self.month -= 1;
                self.day = self.days_in_month();
            }
            _ => (self.year, self.month, self.day) = (skip_zero(self.year, -1), 12, 31),
        }
        Some(self)
    }

    /// Appends the day; with a `separator` also the time of day, followed by `zone`.
    pub fn write(self, separator: Option<char>, zone: &str, out: &mut String) {
        let mut buffer = [0; 4];
        self.print(separator.map(|letter| &*letter.encode_utf8(&mut buffer)), zone, out);
    }

    #[inline]
    pub(super) fn print(self, separator: Option<&str>, zone: &str, out: &mut impl Printing) {
        match self {
            Self::INFINITY => return out.text("infinity"),
            Self::NEG_INFINITY => return out.text("-infinity"),
            _ => {}
        }

        let year = self.year.unsigned_abs();
        if year >= 10_000 {
            out.text(itoa::Buffer::new().format(year / 10_000));
        }
        let mut day = *b"0000-00-00";
        put_pairs(
            [(0, year / 100), (2, year), (5, self.month.into()), (8, self.day.into())],
            &mut day,
        );
        out.ascii(&day);

        if let Some(separator) = separator {
            let (seconds, micros) = ((self.micros / SECOND) as u32, (self.micros % SECOND) as u32);
            let mut time = *b"00:00:00.000000";
            put_pairs([(0, seconds / 3600), (3, seconds / 60 % 60), (6, seconds % 60)], &mut time);
            put_pairs([(9, micros / 10_000), (11, micros / 100), (13, micros)], &mut time);
            let zeros = time.iter().rev().take_while(|digit| **digit == b'0').count();
            let length = if micros == 0 { "00:00:00".len() } else { time.len() - zeros };

            out.text(separator);
            out.ascii(&time[..length]);
            out.text(zone);
        }
        if self.year < 0 {
            out.text(" BC");
        }
    }
}

/// What a time is printed to. Bytes take digits all at once, and a string one by one.
pub(super) trait Printing {
    fn text(&mut self, text: &str);

    fn ascii(&mut self, letters: &[u8]);
}

impl Printing for String {
    fn text(&mut self, text: &str) {
        self.push_str(text);
    }

    fn ascii(&mut self, letters: &[u8]) {
        self.extend(letters.iter().map(|letter| char::from(letter & 0x7F)));
    }
}

impl Printing for Vec<u8> {
    fn text(&mut self, text: &str) {
        self.ascii(text.as_bytes());
    }

    fn ascii(&mut self, letters: &[u8]) {
        self.extend_from_slice(letters);
    }
}

/// Puts the last two digits of each number at its place in `text`.
#[inline]
fn put_pairs<const N: usize>(pairs: [(usize, u32); N], text: &mut [u8]) {
    for (at, number) in pairs {
        text[at] = b'0' + (number / 10 % 10) as u8;
        text[at + 1] = b'0' + (number % 10) as u8;
    }
}

fn skip_zero(year: i32, step: i32) -> i32 {
    if year + step == 0 { step } else { year + step }
}

struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn skip(&mut self, any_of: &[u8]) -> bool {
        let found = self.0.first().is_some_and(|byte| any_of.contains(byte));
        if found {
            self.0 = &self.0[1..];
        }
        found
    }

    fn number(&mut self, shortest: usize, longest: usize) -> Option<u64> {
        let length = self.0.iter().take(longest).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(length);
        self.0 = rest;
        (length >= shortest)
            .then(|| digits.iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')))
    }

    fn sixtieths(&mut self) -> Option<u64> {
        self.number(2, 2).filter(|count| *count < 60)
    }

    fn time(&mut self) -> Option<u64> {
        let hour = self.number(1, 2)?;
        self.skip(b":").then_some(())?;
        let minute = self.sixtieths()?;
        let second = if self.skip(b":") { self.sixtieths()? } else { 0 };
        let mut fraction = 0;
        if self.skip(b".") {
            let before = self.0.len();
            fraction = self.number(1, 6)?;
            fraction *= 10_u64.pow(6 - (before - self.0.len()) as u32);
            while self.skip(b"0") {}
        }
        Some((hour * 3600 + minute * 60 + second) * SECOND + fraction)
    }

    fn offset(&mut self) -> Option<i64> {
        self.skip(b" ");
        if self.skip(b"Zz") {
            return Some(0);
        }
        let sign = if self.skip(b"-") { -1 } else { self.skip(b"+").then_some(1)? };
        let mut seconds = self.number(1, 2).filter(|hours| *hours < 24)? * 3600;
        for unit in [60, 1] {
            if self.skip(b":") || !self.0.is_empty() {
                seconds += self.sixtieths()? * unit;
            }
        }
        Some(sign * seconds as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_forms_are_moved_to_utc() {
        for (typed, expected) in [
            ("2024-01-31 10:00:00.500", "2024-01-31T10:00:00.5Z"),
            ("2024-03-01T00:30+01:00", "2024-02-29T23:30:00Z"),
            ("2023-12-31T23:00:00-0530", "2024-01-01T04:30:00Z"),
            ("0001-01-01 00:00:00+02", "0001-12-31T22:00:00Z BC"),
            ("12000-01-01", "12000-01-01T00:00:00Z"),
            ("0000-00-00T00:00:00Z", "0000-00-00T00:00:00Z"),
            ("-infinity", "-infinity"),
        ] {
            let (at, _) = DateTime::parse(typed).unwrap();
            let mut printed = String::new();
            at.write(Some('T'), "Z", &mut printed);
            assert_eq!(printed, expected);
            assert_eq!(DateTime::from_bits(at.to_bits()), Some(at));
        }
    }

    #[test]
    fn what_would_be_guessed_or_rounded_is_refused() {
        for wrong in ["01/02/2024", "2024-13-01", "2024-01-01T24:00", "2024-01-01T00:00:00.0000001"]
        {
            assert_eq!(DateTime::parse(wrong), None, "{wrong}");
        }
    }
}
