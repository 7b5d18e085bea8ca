//! The kinds of value that settings have, and how each is written.

use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

pub use bytesize::ByteSize;
use nearcopy_core::Versioning;

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq, serde::Deserialize)]
pub struct Secret(String);

impl Secret {
    /// The text.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// How log lines look.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFormat {
    /// For people.
    Text,
    /// One JSON object a line.
    Json,
}

pub(crate) trait Setting: Sized {
    /// The value, or what was expected.
    fn parse(text: &str) -> Result<Self, &'static str>;

    fn parse_list(_: Vec<String>) -> Result<Self, &'static str> {
        Err("one value, not a list")
    }
}

macro_rules! settings {
    ($($ty:ty, $expected:literal, $parse:expr;)+) => {$(
        impl Setting for $ty {
            fn parse(text: &str) -> Result<Self, &'static str> {
                let parse: fn(&str) -> Option<Self> = $parse;
                parse(text.trim()).ok_or($expected)
            }
        }
    )+};
}

settings! {
    String, "some text", |text| (!text.is_empty()).then(|| text.to_owned());
    PathBuf, "a path", |text| (!text.is_empty()).then(|| text.into());
    NonZeroU32, "a whole number above 0", |text| text.parse().ok();
    u8, "a whole number from 0 to 255", |text| text.parse().ok();
    usize, "a whole number from 1 to 1000000", |text| text.parse().ok().filter(|count| (1..=1_000_000).contains(count));
    f64, "a number above 0 and at most 1", |text| text.parse().ok().filter(|share| *share > 0.0 && *share <= 1.0);
    // A bare number is more likely a mistake than a size in bytes.
    ByteSize, "a size of at least 1 KB, such as \"256 MB\"", |text| text.parse().ok().filter(|size| *size >= ByteSize::kb(1));
    Duration, "a duration such as \"90s\" or \"5 min\"", |text| {
        humantime::parse_duration(&text.to_lowercase()).ok().filter(|time| (1..1 << 40).contains(&time.as_millis()))
    };
    bool, "true or false", |text| choose(text, &[("true", true), ("false", false), ("1", true), ("0", false), ("yes", true), ("no", false), ("on", true), ("off", false)]);
    LogFormat, "\"text\" or \"json\"", |text| choose(text, &[("text", LogFormat::Text), ("json", LogFormat::Json)]);
    Versioning, "\"nearcopy\" or \"master\"", |text| choose(text, &[("nearcopy", Versioning::Nearcopy), ("master", Versioning::Master)]);
}

fn choose<T: Copy>(text: &str, choices: &[(&str, T)]) -> Option<T> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
}

impl Setting for Secret {
    fn parse(text: &str) -> Result<Self, &'static str> {
        (!text.is_empty()).then(|| Self(text.to_owned())).ok_or("some text")
    }
}

impl Setting for Vec<String> {
    fn parse(text: &str) -> Result<Self, &'static str> {
        Ok(text
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(str::to_owned)
            .collect())
    }

    fn parse_list(items: Vec<String>) -> Result<Self, &'static str> {
        Ok(items)
    }
}

impl<T: Setting> Setting for Option<T> {
    fn parse(text: &str) -> Result<Self, &'static str> {
        T::parse(text).map(Some).or_else(|expected| {
            if text.trim().eq_ignore_ascii_case("never") { Ok(None) } else { Err(expected) }
        })
    }
}
