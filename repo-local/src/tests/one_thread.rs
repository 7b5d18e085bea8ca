//! What a simulation needs of the store: no task, no timer, and no lock held across an await.

use futures::try_join;

use super::*;

/// A timer would panic here, and a call that waits for another would hold the only thread.
#[test]
fn overlapping_calls_need_no_timer_no_task_and_one_blocking_thread() {
    let runtime = tokio::runtime::Builder::new_current_thread().max_blocking_threads(1).build();
    let runtime = runtime.unwrap();

    runtime.block_on(async {
        let store = Store::new().await;
        let local = &store.local;
        let big = store.fill(table("big", &[]), LARGE).await;
        let loaded = store.load(&table("other", &["n"]), LARGE).await;
        let spooled = store.spooled(puts(&big, 0..LARGE, 1)).await;

        let calls = async {
            try_join!(
                local.alter(table("big", &["n"])),
                local.apply(spooled),
                local.apply(with_note(batch(puts(&big, 0..1, 1)), "small")),
                local.flip(loaded, Batch::default()),
                local.scan(&big, None, 10, Box::new(|_: Result<&Row, _>| {})),
                local.remove("other"),
                local.persist(),
            )
        };
        let mut calls = std::pin::pin!(calls);
        let watched = std::future::poll_fn(|context| {
            let progress = calls.as_mut().poll(context);
            assert_eq!(runtime.metrics().num_alive_tasks(), 0);
            progress
        });
        watched.await.unwrap();

        assert_eq!(store.count("big", 1).await, LARGE);
    });
}
