//! The master's order of values that are kept as the text which it prints.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::value::network::Network;
use crate::value::{clock, interval};
use crate::{Type, Value};

/// Gives each text a rank: a value that [`Value::compare`] orders as the master orders the text.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ranking {
    /// An enum's labels, in order.
    Labels(Arc<[String]>),
    /// The same in MySQL, which sorts by them, but compares them as text.
    SortedLabels(Arc<[String]>),
    /// A time of day.
    Time,
    /// A time of day with its zone.
    ZonedTime,
    /// MySQL's `TIME`, which may be negative or pass a day.
    Elapsed,
    /// PostgreSQL's `interval`.
    Interval,
    /// PostgreSQL's `inet` and `cidr`.
    Network,
    /// MariaDB's `INET4`.
    Ipv4,
    /// MariaDB's `INET6`.
    Ipv6,
}

impl Ranking {
    /// The type of the ranks.
    pub(crate) fn ty(&self) -> Type {
        match self {
            Self::Interval => Type::Decimal,
            Self::Network | Self::Ipv4 | Self::Ipv6 => Type::Bytes,
            _ => Type::Int,
        }
    }

    /// What has a rank, for an error.
    pub(crate) fn describe(&self) -> &'static str {
        match self {
            Self::Labels(_) | Self::SortedLabels(_) => "one of its labels",
            Self::Time | Self::Elapsed => "a time such as 09:30:00.123456",
            Self::ZonedTime => "a time such as 09:30:00+01:00",
            Self::Interval => {
                "an interval such as 1 day 02:30:00 or P1DT2H30M, in whole microseconds"
            }
            Self::Network => "an address such as 10.0.0.1 or 10.0.0.0/8",
            Self::Ipv4 => "an IPv4 address",
            Self::Ipv6 => "an IPv6 address",
        }
    }

    pub(crate) fn rank(&self, text: &str) -> Option<Value> {
        let number = |labels: &[String]| {
            labels.iter().position(|label| label == text).map(|at| at as i128 + 1)
        };
        let host = |is_ipv4| {
            Network::parse(text)
                .filter(|network| network.is_host() && network.address.is_ipv4() == is_ipv4)
        };
        Some(match self {
            Self::Labels(labels) => Value::Int(number(labels)?),
            // What is no label is stored as empty text, where the mode is not strict.
            Self::SortedLabels(labels) => {
                Value::Int(number(labels).or(text.is_empty().then_some(0))?)
            }
            Self::Time => {
                Value::Int(clock::parse(text).filter(|time| (0..=clock::DAY).contains(time))?)
            }
            Self::ZonedTime => Value::Int(clock::parse_zoned(text)?),
            Self::Elapsed => {
                Value::Int(clock::parse(text).filter(|time| time.abs() < 839 * clock::HOUR)?)
            }
            Self::Interval
                if text.trim_start_matches(['-', '+']).eq_ignore_ascii_case("infinity") =>
            {
                Value::Decimal(text.parse().ok()?)
            }
            Self::Interval => Value::Decimal(interval::parse(text)?.to_string().parse().ok()?),
            Self::Network => Network::parse(text)?.to_bytes().into(),
            Self::Ipv4 => host(true)?.to_bytes().into(),
            Self::Ipv6 => host(false)?.to_bytes().into(),
        })
    }

    /// Why masters may take `text`, given for a column of this `scale`, for a value of another rank.
    pub(crate) fn doubt(&self, text: &str, scale: Option<u32>) -> Option<&'static str> {
        match self {
            Self::Interval if interval::has_unclear_sign(text) => {
                Some("depends on the master's IntervalStyle; give each part its sign")
            }
            Self::Elapsed => {
                let unit = 10_i128.pow(6_u32.saturating_sub(scale?));
                (clock::parse(text)? % unit != 0)
                    .then_some("has more decimals than the column, which MySQL would round")
            }
            _ => None,
        }
    }

    /// A text that the master reads as a value of this rank.
    pub fn spell(&self, rank: &Value) -> Option<String> {
        Some(match (self, rank) {
            (Self::Labels(labels) | Self::SortedLabels(labels), Value::Int(number)) => {
                labels.get(usize::try_from(number - 1).ok()?)?.clone()
            }
            (Self::Time | Self::Elapsed, Value::Int(micros)) => clock::print(*micros, 0),
            (Self::ZonedTime, Value::Int(number)) => clock::print_zoned(*number),
            (Self::Interval, Value::Decimal(length)) if !length.is_finite() => length.to_string(),
            (Self::Interval, Value::Decimal(length)) => {
                interval::print(length.as_str().parse().ok()?)
            }
            (_, Value::Bytes(bytes)) => Network::from_bytes(bytes)?.print(),
            _ => return None,
        })
    }

    /// Every text of this rank that a column with this `scale` can hold, if they are few.
    pub(crate) fn spellings(&self, rank: &Value, scale: Option<u32>) -> Option<Vec<String>> {
        match (self, rank) {
            (Self::Time, Value::Int(micros)) => Some(vec![clock::print(*micros, 0)]),
            (Self::Elapsed, Value::Int(micros)) => {
                Some(vec![clock::print(*micros, scale? as usize)])
            }
            (_, Value::Bytes(bytes)) => Some(Network::from_bytes(bytes)?.spellings()),
            _ => None,
        }
    }
}
