//! What following needs of the server and the role, and what earlier followers left behind.

use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Error, Result};

use crate::connection::{Lease, Statement};

const SETTINGS: &str = "
    SELECT current_setting('wal_level'), quote_ident(current_user),
           rolreplication OR rolsuper OR EXISTS (
               SELECT FROM pg_roles m WHERE m.rolname = 'rds_replication' AND pg_has_role(m.oid, 'member')),
           EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1)
               OR (SELECT count(*) FROM pg_replication_slots) < current_setting('max_replication_slots')::int,
           current_setting('max_wal_senders') <> '0', current_setting('max_slot_wal_keep_size', true), pg_is_in_recovery(),
           (SELECT (pg_current_wal_lsn() - restart_lsn)::int8 FROM pg_replication_slots WHERE slot_name = $1)
    FROM pg_roles WHERE rolname = current_user";
const IDLE_SLOTS: &str = "
    SELECT slot_name::text, pg_size_pretty(pg_current_wal_lsn() - restart_lsn) FROM pg_replication_slots
    WHERE slot_name LIKE 'nearcopy%' AND NOT active AND slot_name <> $1";

pub(super) async fn check(lease: &mut Lease, slot: &str) -> Result<Vec<Finding>> {
    let found = lease.one(Statement::with(SETTINGS, [slot])).await?;
    metrics::gauge!("nearcopy_retained_wal_bytes").set(found.number::<f64>(7).unwrap_or(0.0));

    let restart = |setting: &str| format!("ALTER SYSTEM SET {setting}; -- then restart the server");
    let named_well = (1..64).contains(&slot.len())
        && slot.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    let needs = [
        (
            found.text(0) == "logical",
            format!("wal_level is {}, not logical", found.text(0)),
            restart("wal_level = logical"),
        ),
        (
            found.flag(2),
            "the role may not replicate".into(),
            format!("ALTER ROLE {} REPLICATION;", found.text(1)),
        ),
        (
            found.flag(3),
            "all replication slots are taken".into(),
            restart("max_replication_slots = 20"),
        ),
        (found.flag(4), "max_wal_senders is 0".into(), restart("max_wal_senders = 20")),
        (!found.flag(6), "the server is a standby".into(), "give the URL of the primary".into()),
        (
            named_well,
            format!("{slot:?} cannot name a slot"),
            "use up to 63 lower-case letters, digits and underscores".into(),
        ),
    ];

    let missing = needs.into_iter().filter(|(met, ..)| !met);
    let mut findings: Vec<_> =
        missing.map(|(_, problem, fix)| Severity::Error.finding(problem).fix(fix)).collect();
    if findings.is_empty() {
        findings
            .push(Severity::Ok.finding(format!("the master can be followed, through slot {slot}")));
    }
    if found.text(5) == "-1" {
        let risk = "max_slot_wal_keep_size is unlimited, so a stopped sidecar's slot can fill the master's disk";
        findings.push(
            Severity::Warning
                .finding(risk)
                .fix("ALTER SYSTEM SET max_slot_wal_keep_size = '10GB'; SELECT pg_reload_conf();"),
        );
    }
    Ok(findings)
}

pub(in crate::postgres) async fn abandoned(lease: &mut Lease, own: &str) -> Result<Vec<Finding>> {
    let slots = lease.query(Statement::with(IDLE_SLOTS, [own])).await?;
    let warn = |(name, held): (String, String)| {
        let finding = Severity::Warning.finding(format!(
            "slot {name} may be abandoned: nothing uses it, and it holds {held} of WAL"
        ));
        finding.fix(format!(
            "SELECT pg_drop_replication_slot('{name}'); DROP PUBLICATION IF EXISTS {name};"
        ))
    };
    Ok(slots.iter().map(|slot| warn((slot.text(0), slot.text(1)))).collect())
}

pub(super) fn login_refused(error: &Error) -> Finding {
    let fix = match error.message().contains("max_wal_senders") {
        true => "raise max_wal_senders, and restart the server",
        false => "correct feed_url, or the role's line in pg_hba.conf",
    };
    Severity::Error.finding(format!("the feed cannot connect: {error}")).fix(fix)
}

/// What PostgreSQL refuses of any table that is published.
pub(super) fn migrations() -> Finding {
    let risk = "a migration fails if it runs SET UNLOGGED on a published table, or updates or deletes while the table \
                has no primary key, or on version 18 has a generated column in its replica identity";
    Severity::Warning
        .finding(risk)
        .fix("have such a migration take the table out of its publications, in its own transaction")
}
