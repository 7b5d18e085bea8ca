//! Waiting longer after each failure.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(5);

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
        tokio::time::sleep(self.next_delay()).await;
    }

    pub(crate) fn next_delay(&mut self) -> Duration {
        let delay = self.0.mul_f64(0.5 + chance() / 2.0);
        self.0 = (self.0 * 2).min(LONGEST_DELAY);
        delay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_vary_and_never_pass_five_seconds() {
        let mut backoff = Backoff::new();
        let delays: Vec<_> = (0..50).map(|_| backoff.next_delay()).collect();
        assert!(delays[0] <= FIRST_DELAY);
        assert!(
            delays[10..].iter().all(|delay| (LONGEST_DELAY / 2..=LONGEST_DELAY).contains(delay))
        );
        assert!(delays[10..].iter().any(|delay| *delay != delays[10]));
    }
}
