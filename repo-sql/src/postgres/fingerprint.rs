//! Telling cheaply whether anything has changed that PostgreSQL logs no row for.

use nearcopy_core::Result;
use parking_lot::Mutex;

use crate::connection::Lease;

/// What can change without a commit, and then a snapshot, which changes with each commit.
const MOMENT: &str = "
    SELECT concat_ws(' ', pg_postmaster_start_time(), current_setting('IntervalStyle'), current_setting('lc_monetary'),
               current_setting('search_path')),
           txid_current_snapshot()::text";

/// Any change to a row of these catalogs gives it a new `xmin`. That of a role cannot be read.
const CATALOGS: &str = "
    WITH lasting AS (SELECT oid, xmin FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't')
    SELECT concat_ws(' ', count(*), sum(xmin::text::int8), (
        SELECT (rolsuper, rolinherit, rolbypassrls, rolreplication) FROM pg_roles WHERE rolname = current_user), (
        SELECT sum(oid::int8) FROM pg_roles WHERE pg_has_role(oid, 'USAGE')))
    FROM (
        SELECT xmin FROM lasting
        UNION ALL SELECT a.xmin FROM pg_attribute a JOIN lasting c ON c.oid = a.attrelid
            WHERE a.attrelid >= 16384 AND a.attnum > 0
        UNION ALL SELECT i.xmin FROM pg_index i JOIN lasting c ON c.oid = i.indrelid
        UNION ALL SELECT k.xmin FROM pg_constraint k JOIN lasting c ON c.oid = k.conrelid
        UNION ALL SELECT d.xmin FROM pg_attrdef d JOIN lasting c ON c.oid = d.adrelid
        UNION ALL SELECT g.xmin FROM pg_trigger g JOIN lasting c ON c.oid = g.tgrelid
        UNION ALL SELECT xmin FROM pg_namespace WHERE nspname !~ '^pg_'
        UNION ALL SELECT xmin FROM pg_enum
        UNION ALL SELECT xmin FROM pg_ts_config
        UNION ALL SELECT xmin FROM pg_auth_members
        UNION ALL SELECT xmin FROM pg_database WHERE datname = current_database()
        UNION ALL SELECT xmin FROM pg_publication
        UNION ALL SELECT xmin FROM pg_publication_rel
        UNION ALL SELECT xmin FROM pg_depend WHERE refclassid = 'pg_publication'::regclass
    ) AS changes";

struct Reading {
    moment: [String; 2],
    fingerprint: String,
}

/// A short text that changes with the tables, their types, the role's rights and the publications.
#[derive(Default)]
pub(super) struct Fingerprint {
    last: Mutex<Option<Reading>>,
}

impl Fingerprint {
    /// It reads the catalogs only if a transaction has ended since it last did.
    pub(super) async fn take(&self, lease: &mut Lease) -> Result<String> {
        let now = lease.one(MOMENT).await?;
        let moment = [now.text(0), now.text(1)];
        if let Some(last) = self.last.lock().as_ref().filter(|last| last.moment == moment) {
            return Ok(last.fingerprint.clone());
        }

        let fingerprint = format!("{} {}", moment[0], lease.one(CATALOGS).await?.text(0));
        *self.last.lock() = Some(Reading { moment, fingerprint: fingerprint.clone() });
        Ok(fingerprint)
    }
}
