//! What the PostgreSQL front needs of the master: its clients' logins, and what their statements mean.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::{
    Admission, Definitions, GatewayCapability, Grants, Guest, ZoneOffset, blocking,
};
use nearcopy_core::{ErrorKind, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::access::Endpoint;
use super::fingerprint::Fingerprint;
use super::script::literal;
use crate::connection::{Pools, Statement};

/// A snapshot changes with each commit, and a password can expire without one.
const MOMENT: &str = "
    SELECT txid_current_snapshot()::text,
           concat_ws(' ', pg_conf_load_time(), (SELECT count(*) FROM pg_roles WHERE rolvaliduntil < now()))";
const DAY: i64 = 86_400;

pub(super) struct Gateway {
    pub(super) endpoint: Arc<Endpoint>,
    /// It leads past any pooler, which would answer for a server that is down.
    pub(super) direct: Arc<Endpoint>,
    pub(super) pools: Arc<Pools>,
    pub(super) catalog: Arc<Fingerprint>,
    pub(super) last: Mutex<Option<Reading>>,
}

pub(super) struct Reading {
    moment: [String; 2],
    fingerprint: String,
}

impl Gateway {
    /// The value of a query that gives JSON, unless it has no row.
    async fn read<T: DeserializeOwned + Send + 'static>(
        &self,
        query: impl Into<Statement>,
    ) -> Result<Option<T>> {
        let row = self.pools.background.lease().await?.query(query).await?.pop();
        let unreadable = |error| {
            ErrorKind::SchemaChanged
                .because(format!("the catalog changed while it was read: {error}"))
        };
        let parse = move || row.map(|row| serde_json::from_str(&row.text(0))).transpose();
        blocking(move || parse().map_err(unreadable)).await
    }
}

#[async_trait]
impl GatewayCapability for Gateway {
    fn database(&self) -> &str {
        self.endpoint.database()
    }

    async fn log_in(&self, guest: Guest<'_>) -> Result<Admission> {
        self.endpoint.admit(guest).await
    }

    async fn cancel(&self, key: &[u8]) -> Result<()> {
        self.endpoint.cancel(key).await
    }

    async fn is_reachable(&self) -> bool {
        self.direct.is_reachable().await
    }

    fn profile_query(&self) -> &'static str {
        include_str!("profile.sql")
    }

    async fn fingerprint(&self) -> Result<String> {
        let mut lease = self.pools.background.lease().await?;
        let now = lease.one(MOMENT).await?;
        let moment = [now.text(0), now.text(1)];
        if let Some(last) = self.last.lock().as_ref().filter(|last| last.moment == moment) {
            return Ok(last.fingerprint.clone());
        }

        let catalog = self.catalog.take(&mut lease).await?;
        let others = lease.one(include_str!("changes.sql")).await?.text(0);
        let fingerprint = format!("{} {catalog} {others}", moment[1]);
        *self.last.lock() = Some(Reading { moment, fingerprint: fingerprint.clone() });
        Ok(fingerprint)
    }

    async fn definitions(&self) -> Result<Definitions> {
        Ok(self.read(include_str!("definitions.sql")).await?.unwrap_or_default())
    }

    async fn grants(&self, role: &str) -> Result<Grants> {
        let grants = self.read(Statement::with(include_str!("grants.sql"), [role])).await?;
        Ok(grants.unwrap_or_default())
    }

    async fn zone(&self, name: &str, seconds: Range<i64>) -> Result<Vec<ZoneOffset>> {
        Ok(self.read(zone_query(name, seconds)).await?.unwrap_or_default())
    }
}

/// No zone changes twice in a day, so each day that ends with another offset is halved down to a second.
///
/// `AT TIME ZONE` would take a name such as CET for an abbreviation, which has no summer time.
fn zone_query(name: &str, Range { start, end }: Range<i64>) -> String {
    let east = |second: &str| format!("date_part('timezone', to_timestamp({second}))::int");
    let [at_day, at_middle] = ["day", "(low + high) / 2"].map(east);
    format!(
        "SELECT set_config('TimeZone', {}, true);
        WITH RECURSIVE days AS (
            SELECT day, east, lag(east) OVER (ORDER BY day) AS before
            FROM generate_series({start}::int8, {end}, {DAY}) day, LATERAL (SELECT {at_day} OFFSET 0) at (east)
        ), search AS (
            SELECT day - CASE WHEN before IS NULL THEN 1 ELSE {DAY} END AS low, day AS high, east
            FROM days WHERE before IS DISTINCT FROM east
            UNION ALL
            SELECT CASE WHEN has_changed THEN low ELSE middle END, CASE WHEN has_changed THEN middle ELSE high END, east
            FROM search, LATERAL (SELECT (low + high) / 2, {at_middle} = east) half (middle, has_changed)
            WHERE high - low > 1
        )
        SELECT json_agg(json_build_object('since', high, 'east', east) ORDER BY high)::text
        FROM search WHERE high - low = 1",
        literal(name)
    )
}
