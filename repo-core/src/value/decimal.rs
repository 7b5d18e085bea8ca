//! Decimals of any length.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The most digits any master keeps on one side of the point.
const MAX_EXPONENT: i64 = 131_072;

/// A decimal with every digit and its scale kept, or `NaN`, `Infinity` or `-Infinity`.
///
/// It is stored and compared far more often than it is computed with, so it stays text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Decimal(String);

impl Decimal {
    pub(crate) fn of_integer(integer: i64) -> Self {
        Self(integer.to_string())
    }

    /// The digits, with no exponent, plus sign or needless leading zero.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Becomes the decimal that `text` spells, in the memory that it has if that is enough.
    #[doc(hidden)]
    pub fn assign(&mut self, text: &str) -> Result<()> {
        if is_plain(text) {
            text.clone_into(&mut self.0);
        } else {
            *self = text.parse()?;
        }
        Ok(())
    }

    /// Whether this is neither NaN nor an infinity.
    pub fn is_finite(&self) -> bool {
        self.0.ends_with(|last: char| last.is_ascii_digit())
    }

    /// The digits with no trailing zeros in the fraction: the same for equal decimals.
    pub fn trimmed(&self) -> &str {
        if self.0.contains('.') {
            self.0.trim_end_matches('0').trim_end_matches('.')
        } else {
            &self.0
        }
    }

    /// The digits before and after the point, with no sign and no trailing zeros in the fraction.
    pub fn parts(&self) -> (&str, &str) {
        let digits = self.trimmed().trim_start_matches('-');
        digits.split_once('.').unwrap_or((digits, ""))
    }

    /// Compares by value. NaN is above everything.
    pub fn compare(&self, other: &Self) -> Ordering {
        self.class().cmp(&other.class()).then_with(|| {
            let (a, b) = (self.parts(), other.parts());
            let magnitude = a.0.len().cmp(&b.0.len()).then(a.cmp(&b));
            if self.0.starts_with('-') { magnitude.reverse() } else { magnitude }
        })
    }

    fn class(&self) -> u8 {
        match self.as_str() {
            "-Infinity" => 0,
            "Infinity" => 3,
            "NaN" => 4,
            digits if digits.starts_with('-') => 1,
            _ => 2,
        }
    }
}

impl FromStr for Decimal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text).map(Self).ok_or_else(|| Error::invalid("not a decimal number"))
    }
}

/// Whether `text` is in its final form already, as nearly all that masters print and the store holds.
fn is_plain(text: &str) -> bool {
    let digits = match text.as_bytes() {
        // Zero has no sign.
        [b'-', digits @ ..] if digits.iter().any(|digit| matches!(digit, b'1'..=b'9')) => digits,
        digits => digits,
    };
    let mut others = digits.iter().filter(|byte| !byte.is_ascii_digit());
    matches!(digits, [b'0'..=b'9'] | [b'1'..=b'9', .., b'0'..=b'9'] | [b'0', b'.', .., b'0'..=b'9'])
        && matches!((others.next(), others.next()), (None | Some(b'.'), None))
}

fn parse(text: &str) -> Option<String> {
    if is_plain(text) {
        return Some(text.into());
    }
    let negative = text.starts_with('-');
    let sign = if negative { "-" } else { "" };
    let body = text.strip_prefix(['-', '+']).unwrap_or(text);
    if body.eq_ignore_ascii_case("nan") {
        return Some("NaN".into());
    }
    if body.eq_ignore_ascii_case("infinity") || body.eq_ignore_ascii_case("inf") {
        return Some(format!("{sign}Infinity"));
    }
    let (mantissa, exponent) = match body.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, i64::from(exponent.parse::<i32>().ok()?)),
        None => (body, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none()
        || !digits().all(|digit| digit.is_ascii_digit())
        || exponent.abs() > MAX_EXPONENT
    {
        return None;
    }
    if exponent != 0 {
        return parse(&format!("{sign}{}", shift(whole, fraction, exponent)));
    }
    let mut plain = String::with_capacity(text.len() + 1);
    if digits().any(|digit| digit != b'0') {
        plain.push_str(sign);
    }
    plain.push_str(match whole.trim_start_matches('0') {
        "" => "0",
        whole => whole,
    });
    if !fraction.is_empty() {
        plain.push('.');
        plain.push_str(fraction);
    }
    Some(plain)
}

fn shift(whole: &str, fraction: &str, exponent: i64) -> String {
    let zeros = |count: i64| "0".repeat(count.max(0) as usize);
    let point = whole.len() as i64 + exponent;
    let after = zeros(exponent - fraction.len() as i64);
    let mut digits = format!("{}{whole}{fraction}{after}", zeros(-point));
    digits.insert(point.max(0) as usize, '.');
    digits
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_forms_become_plain_digits() {
        for (typed, plain) in [
            ("4.50", "4.50"),
            ("+007", "7"),
            ("-0.00", "0.00"),
            ("-0", "0"),
            ("-0.50", "-0.50"),
            ("-01", "-1"),
            ("0.", "0"),
            (".5", "0.5"),
            ("1.5e3", "1500"),
            ("-15E-4", "-0.0015"),
            ("-inf", "-Infinity"),
        ] {
            assert_eq!(typed.parse::<Decimal>().unwrap().as_str(), plain);
        }
        for wrong in ["", ".", "1,5", "1e", "1e999999", "--1", "1.2.3", "0..1", "-"] {
            assert!(wrong.parse::<Decimal>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn order_is_by_value() {
        let rising = ["-Infinity", "-10", "-9.5", "0", "0.05", "0.5", "9", "10", "Infinity", "NaN"];
        let rising = rising.map(|text| text.parse::<Decimal>().unwrap());
        assert!(rising.windows(2).all(|pair| pair[0].compare(&pair[1]).is_lt()));
        assert!("10.00".parse::<Decimal>().unwrap().compare(&rising[7]).is_eq());
    }
}
