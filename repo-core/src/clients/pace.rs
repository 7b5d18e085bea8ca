//! Telling a client that has stopped, or only drips, from one that is merely slow.
//!
//! The time that a client keeps the server waiting is its debt, and each byte that it moves pays some
//! off. So a pause is forgiven, and a trickle is not.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use super::budget::Budget;

/// How often a client that is waited for is looked at.
const TICK: Duration = Duration::from_millis(250);
/// The bytes that pay off a second.
const RATE: f64 = (16 << 10) as f64;
/// The debt that a client may have while it holds memory that others wait for.
const CONTENDED_PATIENCE: Duration = Duration::from_secs(2);

/// Watches one direction of one connection.
pub struct Pace {
    budget: Arc<Budget>,
    patience: Duration,
    debt: Duration,
    /// How many have been moved. A client of few holds no memory that counts.
    bytes: usize,
    waiting_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Pace {
    /// For a client that may fall behind by `patience`.
    pub fn new(budget: Arc<Budget>, patience: Duration) -> Self {
        Self { budget, patience, debt: Duration::ZERO, bytes: 0, waiting_since: None, timer: None }
    }

    /// Records that the client has sent or taken `bytes`.
    pub fn moved(&mut self, bytes: usize) {
        self.end_wait();
        self.bytes = self.bytes.saturating_add(bytes);
        if !self.debt.is_zero() {
            self.debt = self.debt.saturating_sub(Duration::from_secs_f64(bytes as f64 / RATE));
        }
    }

    /// To be polled whenever the client is not ready. It is ready once that has to be given up.
    pub fn poll_overdue(&mut self, context: &mut Context<'_>) -> Poll<io::Error> {
        self.end_wait();
        let is_in_the_way = self.debt >= CONTENDED_PATIENCE
            && self.bytes > Budget::FREE
            && self.budget.is_contended();
        if self.debt >= self.patience || is_in_the_way {
            let cause = if is_in_the_way { ", while others wait for memory" } else { "" };
            let message = format!("it has stopped, or is too slow{cause}");
            tracing::info!("cutting a client off: {message}");
            return Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, message));
        }

        let now = Instant::now();
        self.waiting_since = Some(now);
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(TICK)));
        timer.as_mut().reset(now + TICK);
        if timer.as_mut().poll(context).is_ready() {
            context.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn end_wait(&mut self) {
        // Whatever passes a tick is the server's own delay.
        self.debt += self.waiting_since.take().map_or(Duration::ZERO, |at| at.elapsed().min(TICK));
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    /// After how many seconds a client is given up that moves `bytes` in each, within 10 minutes.
    async fn given_up_after(budget: &Arc<Budget>, bytes: usize) -> Option<u32> {
        let mut pace = Pace::new(budget.clone(), Duration::from_secs(30));
        pace.moved(1 << 20);
        for second in 1..600 {
            let overdue = poll_fn(|context| pace.poll_overdue(context));
            if tokio::time::timeout(Duration::from_secs(1), overdue).await.is_ok() {
                return Some(second);
            }
            pace.moved(bytes);
        }
        None
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_is_given_up_and_sooner_for_the_sake_of_others() {
        let budget = Budget::new(0, Duration::from_secs(3600));
        assert!(matches!(given_up_after(&budget, 0).await, Some(30..=31)));
        assert!(matches!(given_up_after(&budget, 1000).await, Some(31..=33)));
        assert_eq!(given_up_after(&budget, 20_000).await, None);

        let [holder, waiter] = [budget.claim(), budget.claim()];
        assert!(holder.try_grow_to(1 << 20));
        let contended =
            async { [given_up_after(&budget, 1000).await, given_up_after(&budget, 20_000).await] };
        tokio::select! {
            biased;
            _ = waiter.grow_to(1 << 20) => unreachable!("the overdraft is taken"),
            seconds = contended => assert_eq!(seconds, [Some(3), None]),
        }
    }
}
