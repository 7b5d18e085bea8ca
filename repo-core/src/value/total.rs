//! Exact sums of decimals.

use num_bigint::{BigInt, Sign};
use serde::{Deserialize, Serialize};

use super::Decimal;
use crate::Result;

/// A sum with as many decimals as the longest of its terms.
#[derive(Default, Serialize, Deserialize)]
pub struct Total {
    digits: BigInt,
    scale: u32,
    /// The sum of the terms that are not finite, or else zero.
    beyond: f64,
}

impl Total {
    /// Adds a term.
    pub fn add(&mut self, term: &Decimal) {
        let (whole, fraction) = term.as_str().split_once('.').unwrap_or((term.as_str(), ""));
        self.merge(match [whole, fraction].concat().parse() {
            Ok(digits) => Self { digits, scale: fraction.len() as u32, beyond: 0.0 },
            Err(_) => Self { beyond: whole.parse().unwrap_or(f64::NAN), ..Self::default() },
        });
    }

    /// Adds a term that has no decimals.
    pub fn add_integer(&mut self, term: i128) {
        match self.scale {
            0 => self.digits += term,
            scale => self.digits += term * power_of_ten(scale),
        }
    }

    pub(crate) fn merge(&mut self, mut other: Self) {
        let scale = self.scale.max(other.scale);
        self.rescale(scale);
        other.rescale(scale);
        self.digits += other.digits;
        self.beyond += other.beyond;
    }

    fn rescale(&mut self, scale: u32) {
        if scale > self.scale {
            self.digits *= power_of_ten(scale - self.scale);
            self.scale = scale;
        }
    }

    /// About how many bytes of heap it holds.
    pub(crate) fn weight(&self) -> usize {
        self.digits.bits() as usize / 8
    }

    /// The sum.
    pub fn to_decimal(&self) -> Result<Decimal> {
        if self.beyond != 0.0 {
            return self.beyond.to_string().parse();
        }
        let digits = self.digits.magnitude().to_string();
        let zeros = "0".repeat((self.scale as usize + 1).saturating_sub(digits.len()));
        let digits = zeros + &digits;
        let (whole, fraction) = digits.split_at(digits.len() - self.scale as usize);
        format!("{}{whole}.{fraction}", if self.digits.sign() == Sign::Minus { "-" } else { "" })
            .parse()
    }

    /// The mean of `count` terms, with the decimals that PostgreSQL gives it: 16 digits at least.
    pub fn mean(&self, count: u64) -> Result<Decimal> {
        if self.beyond != 0.0 {
            return self.to_decimal();
        }
        let (weight, first) = self.leading_group();
        let (count_weight, count_first) =
            Self { digits: count.into(), ..Self::default() }.leading_group();
        let quotient_weight = weight - count_weight - i64::from(first <= count_first);
        let scale = ((16 - 4 * quotient_weight).clamp(0, 1000) as u32).max(self.scale);

        // Halves are rounded away from zero.
        let doubled = self.digits.magnitude() * power_of_ten(scale - self.scale).magnitude() * 2_u8;
        let digits = BigInt::from_biguint(self.digits.sign(), (doubled / count + 1_u8) / 2_u8);
        Self { digits, scale, beyond: 0.0 }.to_decimal()
    }

    /// The place and the value of the first digit in base 10,000.
    fn leading_group(&self) -> (i64, u32) {
        if self.digits.sign() == Sign::NoSign {
            return (0, 0);
        }
        let digits = self.digits.magnitude().to_string();
        let exponent = digits.len() as i64 - 1 - i64::from(self.scale);
        let padded = digits.bytes().chain([b'0'; 3]).take(exponent.rem_euclid(4) as usize + 1);
        (
            exponent.div_euclid(4),
            padded.fold(0, |group, digit| group * 10 + u32::from(digit - b'0')),
        )
    }
}

fn power_of_ten(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}
