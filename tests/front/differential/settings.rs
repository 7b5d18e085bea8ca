//! Session settings that change how a statement is read, or how its result is written.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

pub(super) const ZONES: &[&str] = &[
    "SET TimeZone = 'UTC'",
    "SET TIME ZONE 'Europe/Berlin'",
    "SET timezone TO 'America/St_Johns'",
    "SELECT set_config('TimeZone', 'Australia/Lord_Howe', false)",
    "SET SESSION TIME ZONE 'Asia/Kolkata'",
    "SET TIME ZONE INTERVAL '-03:30' HOUR TO MINUTE",
];

pub(super) const OTHERS: &[&str] = &[
    "SET DateStyle = 'ISO, DMY'",
    "SET DateStyle = 'German'",
    "SET DateStyle = 'SQL, MDY'",
    "SET IntervalStyle = iso_8601",
    "SET IntervalStyle = sql_standard",
    "SET extra_float_digits = 3",
    "SET extra_float_digits = 0",
    "SET extra_float_digits = -3",
    "SET bytea_output = escape",
    "SET search_path = public",
    "SET search_path = pg_catalog",
    "SET search_path = nowhere, public, pg_catalog",
    "SET client_encoding = LATIN1",
    "SET client_encoding = SQL_ASCII",
    "SET standard_conforming_strings = off",
    "SET transform_null_equals = on",
    "SET array_nulls = off",
    "SET TIME ZONE 'UTC+3'",
];

/// Statements for a session that has the defaults.
pub(super) fn choose(rng: &mut StdRng) -> Vec<&'static str> {
    let zone = ZONES.choose(rng).filter(|_| rng.random_bool(0.8));
    let other = OTHERS.choose(rng).filter(|_| rng.random_bool(0.15));
    zone.into_iter().chain(other).copied().collect()
}
