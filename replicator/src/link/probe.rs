//! Knowing whether the master answers, and coming back to it when it does again.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::{Probe, now};
use nearcopy_core::{Error, ErrorKind, Result};

use super::master::{DataVersion, Link, Reach};
use crate::backoff::Backoff;
use crate::tables::{Check, Record};

/// Probes the master `every` so often, and gives it `timeout` to answer.
pub(crate) async fn watch_master(link: Arc<Link>, every: Duration, timeout: Duration) {
    let mut backoff = Backoff::new();
    loop {
        let asked = now();
        match contact(&link, timeout).await {
            Ok(probe) => {
                mark_up(&link, probe, asked);
                backoff = Backoff::new();
                // A timeout is the usual way for this wait to end.
                drop(tokio::time::timeout(every, link.doubt.notified()).await);
            }
            Err(error) => {
                mark_down(&link, &error);
                backoff.wait().await;
            }
        }
    }
}

async fn contact(link: &Link, timeout: Duration) -> Result<Probe> {
    let probe = match &link.fleet {
        Some(fleet) => fleet.probe(),
        None => link.source.probe(),
    };
    let Ok(probe) = tokio::time::timeout(timeout, probe).await else {
        let hung = format!("the master did not answer within {timeout:?}");
        return Err(ErrorKind::MasterUnavailable.because(hung));
    };
    let probe = probe?;

    if !link.is_up() {
        // Writes are checked against the catalog, so it comes first.
        link.discovery.refresh().await?;
    }
    Ok(probe)
}

fn mark_up(link: &Link, probe: Probe, asked: SystemTime) {
    let has_returned = !link.is_up();
    if has_returned {
        tracing::info!("the master is up");
        // The feed catches up the tables that it follows.
        link.tables.update_all(|record| {
            if !record.is_followed() {
                record.check = Check::Due;
            }
        });
    }

    let is_replaced = link.identity() != probe.identity;
    if is_replaced && link.tables.set_master(&probe.identity) {
        tracing::warn!(
            "the master is a different database from the one that was copied; copying every table again"
        );
    }

    link.health.send_modify(|health| {
        if has_returned {
            health.since = Some(asked);
        }
        health.reach = Reach::Up;
        health.round_trip = now().duration_since(asked).unwrap_or_default();
        health.identity = probe.identity;
        health.version = probe.data_version.map(|number| DataVersion { number, at: asked });
    });
    if has_returned || is_replaced {
        link.tables.reviews.request();
    }
}

fn mark_down(link: &Link, error: &Error) {
    link.source.disconnect();

    // A refused login is worth a second line, since waiting will not cure it.
    let cause = error.message();
    let is_news = match &link.health.borrow().reach {
        Reach::Down(before) => cause.contains("login") && !before.contains("login"),
        Reach::Untried | Reach::Up => true,
    };
    if is_news {
        tracing::warn!("the master is down, so writes are refused; retrying: {cause}");
    }

    let was_down = link.is_down();
    link.health.send_modify(|health| {
        if !was_down {
            health.since = Some(now());
        }
        health.reach = Reach::Down(cause.to_owned());
        health.version = None;
    });

    // Only a first start has to wait for the master.
    if link.tables.any(Record::has_copy) {
        link.tables.check_ready();
    }
}
