//! Knowing whether the master answers, and coming back to it when it does again.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nearcopy_core::backend::Probe;
use nearcopy_core::{Error, ErrorKind, Result};

use crate::replicator::Replicator;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub(crate) struct Link {
    /// `None` until the first attempt has ended.
    pub(crate) up: Option<bool>,
    pub(crate) since: Option<SystemTime>,
    pub(crate) error: Option<String>,
    /// The database that answered last.
    pub(crate) identity: String,
    /// The last data version, and a time at which the master still had it.
    pub(crate) version: Option<(i64, SystemTime)>,
}

impl Link {
    pub(crate) fn refusal(&self) -> Error {
        ErrorKind::MasterUnavailable
            .because(self.error.as_deref().unwrap_or("the master has not been reached yet"))
    }
}

/// A random share, from 0 to 1.
pub(crate) fn chance() -> f64 {
    nearcopy_core::backend::random() as f64 / u64::MAX as f64
}

/// Delays that double up to a limit, each cut by up to a half so that sidecars drift apart.
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub(crate) fn new() -> Self {
        Self(FIRST_DELAY)
    }

    pub(crate) async fn wait(&mut self) {
        tokio::time::sleep(self.next()).await;
    }

    fn next(&mut self) -> Duration {
        let delay = self.0.mul_f64(0.5 + chance() / 2.0);
        self.0 = (self.0 * 2).min(LONGEST_DELAY);
        delay
    }
}

impl Replicator {
    pub(crate) fn is_up(&self) -> bool {
        self.link.borrow().up == Some(true)
    }

    pub(crate) async fn await_up(&self) {
        // The sender lives as long as `self`.
        let _ = self.link.subscribe().wait_for(|link| link.up == Some(true)).await;
    }

    /// Fails at once if the master is down.
    pub(crate) async fn require_up(&self) -> Result<()> {
        match self.link.subscribe().wait_for(|link| link.up.is_some()).await {
            _ if self.stop.is_cancelled() => {
                Err(ErrorKind::MasterUnavailable.because("nearcopy is stopping"))
            }
            Ok(link) if link.up == Some(false) => Err(link.refusal()),
            _ => Ok(()),
        }
    }

    /// Makes a call to the master, which ends as soon as the master is found to be down.
    pub(crate) async fn guard<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.require_up().await?;
        self.interruptible(call).await.unwrap_or_else(Err)
    }

    /// The call's result, or the reason for not waiting for it.
    pub(crate) async fn interruptible<T>(
        &self,
        call: impl Future<Output = Result<T>>,
    ) -> Result<Result<T>> {
        let mut link = self.link.subscribe();
        let result = tokio::select! {
            biased;
            result = call => result,
            Ok(link) = link.wait_for(|link| link.up == Some(false)) => return Err(link.refusal()),
        };
        match result.as_ref().map_err(Error::kind) {
            Err(ErrorKind::MasterUnavailable | ErrorKind::OutcomeUnknown) => {
                self.doubt.notify_one()
            }
            Err(ErrorKind::SchemaChanged) => self.recheck.notify_one(),
            _ => {}
        }
        Ok(result)
    }

    pub(crate) async fn watch_master(self: Arc<Self>) {
        let mut backoff = Backoff::new();
        loop {
            let asked = nearcopy_core::backend::now();
            match self.contact().await {
                Ok(probe) => {
                    self.mark_up(probe, asked);
                    backoff = Backoff::new();
                    // A timeout is the usual way for this wait to end.
                    let _ =
                        tokio::time::timeout(self.options.probe_every, self.doubt.notified()).await;
                }
                Err(error) => {
                    self.mark_down(&error);
                    backoff.wait().await;
                }
            }
        }
    }

    async fn contact(&self) -> Result<Probe> {
        let limit = self.options.probe_timeout;
        let hung = |_| {
            ErrorKind::MasterUnavailable
                .because(format!("the master did not answer within {limit:?}"))
        };
        let probe = tokio::time::timeout(limit, self.source.probe()).await.map_err(hung)??;
        if !self.is_up() {
            // Writes are checked against the catalog, so it comes first.
            self.discovery.refresh().await?;
        }
        Ok(probe)
    }

    fn mark_up(&self, probe: Probe, asked: SystemTime) {
        let returned = !self.is_up();
        if returned {
            tracing::info!("the master is up");
            // The feed catches up those that it has; see also `follow`.
            self.tables.update_all(|record| record.due |= !record.memo.synced);
        }
        let replaced = self.link.borrow().identity != probe.identity;
        if replaced
            && self.tables.any(|_, record| {
                record.memo.as_of.is_some() && record.memo.identity != probe.identity
            })
        {
            tracing::warn!(
                "the master is a different database from the one that was copied; copying every table again"
            );
        }
        self.link.send_modify(|link| {
            link.since = if returned { Some(asked) } else { link.since };
            (link.up, link.error, link.identity) = (Some(true), None, probe.identity);
            link.version = probe.data_version.map(|version| (version, asked));
        });
        if returned || replaced {
            self.recheck.notify_one();
        }
    }

    fn mark_down(&self, error: &Error) {
        self.source.disconnect();
        let before = self.link.borrow().clone();
        let cause = error.message();
        let is_login = |message: &str| message.contains("login");
        if before.up != Some(false)
            || (is_login(cause) && !before.error.as_deref().is_some_and(is_login))
        {
            tracing::warn!("the master is down, so writes are refused; retrying: {cause}");
        }
        self.link.send_modify(|link| {
            link.since = if before.up == Some(false) {
                link.since
            } else {
                Some(nearcopy_core::backend::now())
            };
            (link.up, link.error, link.version) = (Some(false), Some(cause.to_owned()), None);
        });
        // Only a first start has to wait for the master.
        if self.tables.any(|_, record| record.memo.as_of.is_some()) {
            self.check_ready();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_vary_and_never_pass_five_seconds() {
        let mut backoff = Backoff::new();
        let delays: Vec<_> = (0..50).map(|_| backoff.next()).collect();
        assert!(delays[0] <= FIRST_DELAY);
        assert!(
            delays[10..].iter().all(|delay| (LONGEST_DELAY / 2..=LONGEST_DELAY).contains(delay))
        );
        assert!(delays[10..].iter().any(|delay| *delay != delays[10]));
    }
}
