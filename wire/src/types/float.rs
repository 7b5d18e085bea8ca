//! Floats, to the last digit that the master prints.

use std::fmt::LowerExp;
use std::io::Write;

/// The 32-bit float that the copy holds as the double with the same digits.
pub(super) fn single(double: f64) -> f32 {
    // Rounding the double gives another float only if it lies just between two.
    const BELOW_SINGLE: u64 = (1 << 29) - 1;
    let is_between = double.to_bits() & BELOW_SINGLE == 1 << 28;
    match is_between || (double as f32).is_subnormal() {
        true => format!("{double:e}").parse().unwrap_or(double as f32),
        false => double as f32,
    }
}

pub(super) fn put_double(float: f64, out: &mut Vec<u8>) {
    let bits = float.abs().to_bits();
    let binary =
        Binary { mantissa: bits & ((1 << 52) - 1) | 1 << 52, exponent: (bits >> 52) as i32 - 1075 };
    let shortest =
        || Digits::shortest(float.abs(), zmij::Buffer::new().format(float.abs()), binary);
    put(float, 15, shortest, out);
}

pub(super) fn put_single(float: f32, out: &mut Vec<u8>) {
    let bits = u64::from(float.abs().to_bits());
    let binary =
        Binary { mantissa: bits & ((1 << 23) - 1) | 1 << 23, exponent: (bits >> 23) as i32 - 150 };
    let shortest =
        || Digits::shortest(float.abs(), zmij::Buffer::new().format(float.abs()), binary);
    put(float.into(), 6, shortest, out);
}

/// `mantissa` times two to the `exponent`. It is of use only for floats that are large integers.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

/// `digits` times ten to the `exponent`. The digits end with no zero.
#[derive(Clone, Copy)]
struct Digits {
    digits: u64,
    exponent: i32,
}

impl Digits {
    fn read(text: &str) -> Self {
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = whole.bytes().chain(fraction.bytes());
        let mut digits = all.fold(0_u128, |sum, digit| sum * 10 + u128::from(digit - b'0'));
        let mut exponent = exponent.parse().unwrap_or(0) - fraction.len() as i32;
        while digits > 0 && digits.is_multiple_of(10) {
            (digits, exponent) = (digits / 10, exponent + 1);
        }
        Self { digits: digits as u64, exponent }
    }

    /// The master takes no digits that lie just halfway to the next float, though they would be
    /// read back rightly. So 1e23 is 9.999999999999999e+22.
    fn shortest(float: impl LowerExp, usual: &str, binary: Binary) -> Self {
        let mut found = Self::read(usual);
        let mut decimals = found.digits.ilog10() as usize;
        while found.is_halfway(binary) {
            decimals += 1;
            found = Self::read(&format!("{float:.decimals$e}"));
        }
        found
    }

    fn is_halfway(self, float: Binary) -> bool {
        let twos = self.digits.trailing_zeros();
        let fives = u32::try_from(self.exponent).ok().and_then(|count| 5_u64.checked_pow(count));
        let odd = fives.and_then(|fives| fives.checked_mul(self.digits >> twos));
        self.exponent + twos as i32 == float.exponent - 1
            && odd.is_some_and(|odd| odd.abs_diff(2 * float.mantissa) == 1)
    }
}

/// With more than `most` digits before the point, it has an exponent.
fn put(float: f64, most: i32, shortest: impl FnOnce() -> Digits, out: &mut Vec<u8>) {
    if float.is_nan() {
        return out.extend(b"NaN");
    }
    out.extend(float.is_sign_negative().then_some(b'-'));
    if float.is_infinite() || float == 0.0 {
        return out.extend(if float == 0.0 { &b"0"[..] } else { b"Infinity" });
    }

    let Digits { digits, exponent } = shortest();
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(digits);
    let point = digits.len() as i32 + exponent;
    let zeros = |count: i32| "0".repeat(count as usize);
    // Writing to a vector cannot fail.
    let _ = match point {
        _ if point < -3 || point > most => {
            let (first, rest) = digits.split_at(1);
            write!(out, "{first}{}{rest}e{:+03}", if rest.is_empty() { "" } else { "." }, point - 1)
        }
        ..=0 => write!(out, "0.{}{digits}", zeros(-point)),
        _ if exponent >= 0 => write!(out, "{digits}{}", zeros(exponent)),
        _ => write!(out, "{}.{}", &digits[..point as usize], &digits[point as usize..]),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_print_as_on_the_master() {
        for text in [
            "9.999999999999999e+22",
            "5e-324",
            "1e+15",
            "100000000000000",
            "0.0001",
            "1e-05",
            "-0",
            "1.5",
        ] {
            let mut printed = Vec::new();
            put_double(text.parse().unwrap(), &mut printed);
            assert_eq!(printed, text.as_bytes());
        }
        for text in ["7.038531e-26", "1.6777216e+07", "1e+06", "100000", "0.1", "1e-45"] {
            let mut printed = Vec::new();
            put_single(single(text.parse().unwrap()), &mut printed);
            assert_eq!(printed, text.as_bytes());
        }
    }
}
