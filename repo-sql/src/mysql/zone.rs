//! Writing in the server's time zone, and reading in UTC.
//!
//! No statement can name an instant. It names a local time, and the hour that repeats in autumn has
//! two instants for each. So a write with a TIMESTAMP near such a change runs at the fixed offset
//! that the server's zone has now, under which `now()` is still right.

use nearcopy_core::Value;

pub(super) const UTC: &str = "SET time_zone = '+00:00'; ";
const SERVERS: &str = "SET time_zone = @@global.time_zone; ";
const PRESENT_OFFSET: &str = "concat(if(now() < utc_timestamp(), '', '+'), time_format(timediff(now(), utc_timestamp()), '%H:%i'))";
/// Outside these, `convert_tz` may leave a time as it is.
const CONVERTIBLE: std::ops::Range<&str> = "1970-01-01T00:00:01".."2038-01-19T03:14:08";

/// The literal of a date or time, in UTC.
pub(super) fn literal(value: &Value) -> String {
    format!("'{}'", value.to_string().replace('T', " ").trim_end_matches('Z'))
}

/// An expression for `instant` in whichever zone the session has. Adds it to `instants`.
pub(super) fn local(instant: &Value, instants: &mut Vec<Value>) -> String {
    if instant.to_string().starts_with("0000-") {
        return literal(instant);
    }
    instants.push(instant.clone());
    let utc = literal(instant);
    if is_convertible(instant) { converted(&utc) } else { utc }
}

/// An expression for a TIMESTAMP column in UTC, whichever zone the session has.
pub(super) fn in_utc(column: &str) -> String {
    let since_epoch = format!("unix_timestamp({column}) * 1000000");
    format!(
        "if({column} + 0 = 0, {column}, timestampadd(MICROSECOND, {since_epoch}, TIMESTAMP'1970-01-01 00:00:00'))"
    )
}

/// The statements that set the zone for a write that has these `instants`.
pub(super) fn for_write(instants: &[Value]) -> String {
    if instants.is_empty() {
        return SERVERS.into();
    }
    if !instants.iter().all(is_convertible) {
        return UTC.into();
    }

    let is_far_from_a_change = |instant: &Value| {
        let [before, after] = ["-", "+"]
            .map(|sign| converted(&format!("{} {sign} INTERVAL 3 HOUR", literal(instant))));
        format!("timestampdiff(MINUTE, {before}, {after}) = 360")
    };
    let conditions = Vec::from_iter(instants.iter().map(is_far_from_a_change)).join(" AND ");
    format!("{SERVERS}SET time_zone = if({conditions}, @@session.time_zone, {PRESENT_OFFSET}); ")
}

fn is_convertible(instant: &Value) -> bool {
    CONVERTIBLE.contains(&instant.to_string().as_str())
}

fn converted(utc: &str) -> String {
    format!("convert_tz({utc}, '+00:00', @@session.time_zone)")
}
