//! The reply to a commit is lost, and the master cannot be asked how it ended. Such commits pile up
//! until writes are refused, so the status must show them long before.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::{FutureExt, future};
use nearcopy::{ErrorKind, Write};
use serde_json::{Value, json};

use super::rig::{Feed, Rig};
use crate::harness::{Fault, Kind, Master, Point, Proxy, Sidecar, eventually, until};
use crate::replication::ONE_ROW;

// MariaDB can tell only that a connection has ended, and the tap leaves that open.
on_masters!([sqlite, postgres]: a_failing_inquiry_shows_in_the_status);
on_masters!([postgres, mariadb]: a_stalled_commit_shows_over_http);

fn none_pending() -> Value {
    json!({ "count": 0, "unresolved": 0, "oldest_seconds": 0.0, "error": null })
}

async fn a_failing_inquiry_shows_in_the_status(kind: Kind) {
    let rig = Rig::open(Master::new(kind, ONE_ROW), Feed::Off).await;
    let pending = || json!(rig.status())["pending_commits"].clone();
    assert_eq!(pending(), none_pending());

    let is_mended = Arc::new(AtomicBool::new(false));
    let has_been_mended = is_mended.clone();
    rig.tap.on(move |point| {
        let error = match point {
            Point::Committed => ErrorKind::OutcomeUnknown.because("the reply was lost"),
            Point::Inquiring => ErrorKind::Forbidden.because("no right to ask"),
            _ => return None,
        };
        (!has_been_mended.load(SeqCst)).then(|| future::err(error).boxed())
    });
    let error = rig.stack.write(&Write::insert("t").set("id", 2)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutcomeUnknown);

    eventually("the reason is told", async || {
        pending()["error"].as_str().is_some_and(|error| error.contains("no right to ask"))
    })
    .await;
    let stuck = pending();
    assert_eq!([&stuck["count"], &stuck["unresolved"]], [1, 1]);
    assert!(stuck["oldest_seconds"].as_f64().unwrap() > 0.0);

    is_mended.store(true, SeqCst);
    eventually("it is resolved", async || pending() == none_pending()).await;
    assert_eq!(rig.stack.row("t", 2).await["id"], 2);
}

async fn a_stalled_commit_shows_over_http(kind: Kind) {
    let master = Master::new(kind, ONE_ROW);
    let proxy = Proxy::new(master.server().port);
    let sidecar = Sidecar::at(&master, &master.url_at(proxy.port), "resync_every = 'never'");
    sidecar.await_ready();
    let pending = || sidecar.status()["pending_commits"].clone();
    assert_eq!(pending(), none_pending());

    proxy.set(Fault::HoldCommit);
    sidecar.post("/v1/tables/t/rows", json!({ "id": 2 })).refused(504, "outcome_unknown");
    until("it shows", || pending()["count"] == 1 && pending()["unresolved"] == 1);

    proxy.set(Fault::None);
    until("it is resolved", || pending() == none_pending());
    assert_eq!(sidecar.row("t", 2)["id"], 2);
}
