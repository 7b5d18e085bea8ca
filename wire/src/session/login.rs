//! Letting a client in: on the master's word, or in an outage on its earlier word.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::backend::{Prompt, Proof};
use tokio::io::AsyncWriteExt;
use tokio::sync::Mutex;

use super::greeting::{Arrival, Origin, PATIENCE};
use super::state::{Credentials, Session};
use super::upstream::{self, Attempt, Upstream};
use crate::protocol::reply::{self, Status, code};
use crate::protocol::request::query_text;
use crate::protocol::{Peer, Startup, put_message};
use crate::shared::Shared;

/// PostgreSQL's own limit for the message with a password.
const MAX_PASSWORD: usize = 65_535;
const FAREWELL: Duration = Duration::from_secs(2);

/// Asks the client for its password, once, and only where nobody can listen in.
struct Asker(Mutex<Asking>);

struct Asking {
    client: Peer,
    is_private: bool,
    is_wanted: bool,
    password: Option<String>,
}

impl Asking {
    /// It may be dropped and called again.
    async fn ask(&mut self) -> Option<String> {
        if !std::mem::replace(&mut self.is_wanted, true) && self.is_private {
            self.client.send(reply::CLEARTEXT_PASSWORD);
        }
        while self.password.is_none()
            && self.is_private
            && self.client.framer.input.len() < MAX_PASSWORD
        {
            self.client.flush().await.ok()?;
            match self.client.framer.next_frame().ok()? {
                Some(frame) if frame.tag() == b'p' => {
                    self.password = Some(String::from_utf8(query_text(frame.body())?.into()).ok()?);
                }
                Some(_) => return None,
                None => self.client.receive().await.ok()?,
            }
        }
        self.password.clone()
    }
}

#[async_trait]
impl Prompt for Asker {
    async fn password(&self) -> Option<String> {
        tokio::time::timeout(PATIENCE, self.0.lock().await.ask()).await.ok()?
    }
}

pub(super) async fn log_in(shared: &Arc<Shared>, arrival: Arrival) {
    let Arrival { mut client, startup, origin, is_encrypted } = arrival;
    let Ok(_seat) = shared.seats.try_acquire() else {
        let message =
            format!("the limit of {} connections is reached", shared.options.max_sessions);
        return refuse(client, &reply::fatal(code::TOO_MANY_CONNECTIONS, &message)).await;
    };
    startup.put_negotiation(&mut client.output);

    let is_private = is_encrypted || origin != Origin::Remote;
    let asker = Asker(Mutex::new(Asking { client, is_private, is_wanted: false, password: None }));
    let is_for_copy = startup.is_for(shared.gateway.database());
    let attempt = upstream::attempt(shared, &startup, origin, &asker).await;
    let is_remembered = matches!(attempt, Attempt::Unreachable)
        && is_for_copy
        && recognise(shared, &startup, origin, &asker).await;

    let Asking { client, is_wanted, password, .. } = asker.0.into_inner();
    if is_for_copy {
        remember(shared, &startup.user, &attempt, is_wanted, password.as_deref()).await;
    }
    let credentials = Credentials { startup, origin, password };
    match attempt {
        Attempt::Admitted(upstream) if is_for_copy => {
            Session::online(shared, client, credentials, upstream).await
        }
        Attempt::Admitted(upstream) => tunnel(shared, client, upstream).await,
        Attempt::Unreachable if is_remembered => {
            Session::offline(shared, client, credentials).await
        }
        _ if is_wanted && !is_private => {
            let message =
                "this user needs a password, which nearcopy takes from another host only over TLS";
            refuse(client, &reply::fatal(code::NOT_AUTHORIZED, message)).await;
        }
        Attempt::Refused(error) => refuse(client, &error).await,
        Attempt::Unreachable => refuse(client, &not_remembered()).await,
    }
}

pub(super) fn not_remembered() -> Vec<u8> {
    reply::fatal(
        code::UNAVAILABLE,
        "the master cannot be reached, and has not accepted this login lately",
    )
}

pub(super) async fn refuse(mut client: Peer, error: &[u8]) {
    client.send(error);
    // The client may be gone, and is owed nothing more.
    drop(tokio::time::timeout(FAREWELL, client.close()).await);
}

async fn recognise(shared: &Shared, startup: &Startup, origin: Origin, asker: &Asker) -> bool {
    let Some(login) = shared.logins.get(&startup.user) else { return false };
    match login.proof {
        Proof::Password => match asker.password().await {
            Some(password) => login.has_password(&password).await,
            None => false,
        },
        proof => upstream::objection(proof, origin).is_none(),
    }
}

async fn remember(
    shared: &Shared,
    user: &str,
    attempt: &Attempt,
    was_asked: bool,
    password: Option<&str>,
) {
    match attempt {
        Attempt::Admitted(upstream) => shared.logins.accepted(user, upstream.proof, password).await,
        Attempt::Refused(_) if was_asked && password.is_none() => shared.logins.challenged(user),
        Attempt::Refused(error) if upstream::is_about_login(error) => {
            shared.logins.refused(user, password).await
        }
        Attempt::Refused(_) | Attempt::Unreachable => {}
    }
}

/// Appends what ends a login.
pub(super) fn put_welcome(
    out: &mut Vec<u8>,
    reported: &crate::memory::Reported,
    key: &[u8],
    notices: &[u8],
) {
    out.extend(reply::AUTHENTICATED);
    reported.iter().for_each(|(name, value)| reply::put_setting(out, name, value));
    put_message(out, b'K', |body| body.extend(key));
    out.extend(notices);
    out.extend(Status::Idle.ready());
}

/// Relays a session on another database, or for replication, without looking into it.
async fn tunnel(shared: &Shared, mut client: Peer, upstream: Upstream) {
    let registration = shared.sessions.register(upstream.key);
    put_welcome(&mut client.output, &upstream.reported, &registration.key, &upstream.notices);
    let relayed = async {
        client.flush().await?;
        let ((mut client, early), (mut master, _)) =
            (client.into_parts(), upstream.peer.into_parts());
        master.write_all(&early).await?;
        tokio::io::copy_bidirectional(&mut client, &mut master).await
    };
    let stopping = std::future::poll_fn(|context| {
        registration.handle.waker.register(context.waker());
        let is_over = shared.is_stopping.load(std::sync::atomic::Ordering::SeqCst)
            || shared.outage.is_silent();
        if is_over { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
    });
    tokio::select! {
        ended = relayed => ended.err().into_iter().for_each(|error| tracing::debug!(%error, "a relayed session ended early")),
        () = stopping => {}
    }
}
