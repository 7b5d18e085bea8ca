//! Slowing work down to a share of its full speed.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::{Error, Result};

/// Work that owes a shorter pause than this is saved up, since timers are too coarse for it.
const SLICE: Duration = Duration::from_millis(5);

/// A speed that can change while it is in use, and an optional cap on items per second.
#[derive(Debug)]
pub struct Throttle {
    speed: watch::Sender<f64>,
    cap: Option<(DefaultDirectRateLimiter, NonZeroU32)>,
}

fn idle_per_work(speed: f64) -> f64 {
    (1.0 / speed - 1.0).min(1e6)
}

impl Throttle {
    /// Runs at `speed`, a share of full speed above 0 and at most 1.
    pub fn new(speed: f64, per_second: Option<NonZeroU32>) -> Result<Self> {
        let cap = per_second.map(|rate| {
            let burst = NonZeroU32::new(rate.get() / 10).unwrap_or(NonZeroU32::MIN);
            (RateLimiter::direct(Quota::per_second(rate).allow_burst(burst)), burst)
        });
        let throttle = Self { speed: watch::Sender::new(1.0), cap };
        throttle.set_speed(speed)?;
        Ok(throttle)
    }

    /// The share of full speed.
    pub fn speed(&self) -> f64 {
        *self.speed.borrow()
    }

    /// Changes the speed, also of a pause that has begun.
    pub fn set_speed(&self, speed: f64) -> Result<()> {
        if !(speed > 0.0 && speed <= 1.0) {
            return Err(Error::invalid(format!(
                "speed must be above 0 and at most 1, not {speed}"
            )));
        }
        self.speed.send_replace(speed);
        Ok(())
    }

    /// The most items to take in one go without passing the cap by much.
    pub fn burst(&self) -> usize {
        self.cap.as_ref().map_or(usize::MAX, |(_, burst)| burst.get() as usize)
    }

    /// Waits until the cap allows `items` more.
    pub async fn admit(&self, mut items: usize) {
        let Some((limiter, _)) = &self.cap else { return };
        while let Some(step) = NonZeroU32::new(items.min(self.burst()) as u32) {
            // No step is larger than the burst, which is the limiter's only error.
            let _ = limiter.until_n_ready(step).await;
            items -= step.get() as usize;
        }
    }

    /// Pauses so that the work done `since` then takes its share of the time, and moves `since` to
    /// the end of the pause.
    pub async fn pause(&self, since: &mut Instant) {
        let (worked, began) = (since.elapsed(), Instant::now());
        if worked < SLICE && worked.mul_f64(idle_per_work(self.speed())) < SLICE {
            return;
        }
        let mut speed = self.speed.subscribe();
        loop {
            let factor = idle_per_work(*speed.borrow_and_update());
            let end = began + worked.mul_f64(factor);
            if factor == 0.0 || tokio::time::timeout_at(end, speed.changed()).await.is_err() {
                break;
            }
        }
        *since = Instant::now();
    }
}

/// Slows `items`, and the work done on each, to the pace of `throttle`.
pub fn throttle<S: Stream>(items: S, throttle: Arc<Throttle>) -> impl Stream<Item = S::Item> {
    let state = (Box::pin(items), throttle, None);
    stream::unfold(state, |(mut items, throttle, mut since)| async move {
        throttle.pause(since.get_or_insert_with(Instant::now)).await;
        throttle.admit(1).await;
        Some((items.next().await?, (items, throttle, since)))
    })
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn half_speed_takes_twice_the_simulated_time() {
        let began = Instant::now();
        let work = stream::iter(0..10).then(|_| sleep(Duration::from_secs(1)));
        throttle(work, Arc::new(Throttle::new(0.5, None).unwrap())).count().await;
        assert_eq!(began.elapsed().as_secs(), 20);
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_speed_ends_a_long_pause() {
        let throttle = Throttle::new(0.001, None).unwrap();
        let began = Instant::now();
        let mut since = began;
        sleep(Duration::from_secs(1)).await;
        let speed_up = async {
            sleep(Duration::from_secs(2)).await;
            throttle.set_speed(1.0).unwrap();
        };
        tokio::join!(throttle.pause(&mut since), speed_up);
        assert_eq!(began.elapsed().as_secs(), 3);
    }

    #[tokio::test]
    async fn the_cap_holds_back_what_passes_its_burst() {
        use futures::FutureExt;
        let throttle = Throttle::new(1.0, NonZeroU32::new(1)).unwrap();
        assert!(throttle.admit(1).now_or_never().is_some());
        assert!(throttle.admit(3600).now_or_never().is_none());
    }
}
