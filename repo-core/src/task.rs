//! Running work so that it neither holds up the async workers nor is cut in half.

use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::{ErrorKind, Result, host};

/// Runs `work` off the async workers.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if host::is_simulated() {
        return work();
    }
    tokio::task::spawn_blocking(work).await?
}

/// Runs `work` to its end even if the caller stops polling, so it may hold locks that others need.
pub async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let mut work = Box::pin(work);
    if let std::task::Poll::Ready(result) = futures::poll!(&mut work) {
        return result;
    }

    let (sender, result) = oneshot::channel();
    // The caller may be gone, and then nobody wants the result.
    host::spawn(&Handle::current(), async move { drop(sender.send(work.await)) });
    result.await.map_err(|_| ErrorKind::Internal.because("a task did not finish"))?
}

/// Runs `work` on the caller's task, which spares a switch of threads, and if that is dropped goes
/// on in a task of its own.
pub async fn uncancellable<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    struct Rest<T: Send + 'static>(Option<BoxFuture<'static, T>>);

    impl<T: Send + 'static> Drop for Rest<T> {
        fn drop(&mut self) {
            if let (Some(work), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
                host::spawn(&runtime, async move { drop(work.await) });
            }
        }
    }

    let mut rest = Rest(Some(Box::pin(work)));
    std::future::poll_fn(move |context| {
        // Taken out while it is polled, so that one which has ended or panicked is not polled again.
        let Some(mut work) = rest.0.take() else { return std::task::Poll::Pending };
        let progress = work.as_mut().poll(context);
        rest.0 = progress.is_pending().then_some(work);
        progress
    })
    .await
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::sync::oneshot::channel;

    #[tokio::test]
    async fn work_that_is_dropped_midway_still_ends() {
        let ((go, gate), (done, result)) = (channel(), channel());
        assert!(
            super::uncancellable(async { done.send(gate.await.unwrap()) }).now_or_never().is_none()
        );
        go.send(7).unwrap();
        assert_eq!(result.await, Ok(7));
    }
}
