//! Logging a client in on the master.

use std::time::Duration;

use nearcopy_core::backend::{Admission, Admitted, Guest, Prompt, Proof};

use super::greeting::Origin;
use crate::memory::Reported;
use crate::protocol::reply::{self, code};
use crate::protocol::{Framer, Peer, Reader, Startup};
use crate::shared::Shared;

/// How long the master has for a login.
const PATIENCE: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(100);

/// A client's own connection to the master, just made.
pub(super) struct Upstream {
    pub(super) peer: Peer,
    pub(super) reported: Reported,
    pub(super) key: Option<Vec<u8>>,
    pub(super) notices: Vec<u8>,
    pub(super) proof: Proof,
}

pub(super) enum Attempt {
    Admitted(Upstream),
    /// With the error for the client.
    Refused(Vec<u8>),
    Unreachable,
}

impl From<Admitted> for Upstream {
    fn from(Admitted { stream, greeting, proof }: Admitted) -> Self {
        let (reported, key, notices) = Default::default();
        let mut upstream = Self { peer: Peer::new(stream), reported, key, notices, proof };
        let mut framer = Framer::of(&greeting);
        while let Ok(Some(frame)) = framer.next_frame() {
            match frame.tag() {
                b'S' => upstream.reported.extend(setting(frame.body())),
                b'K' => upstream.key = Some(frame.body().into()),
                _ => upstream.notices.extend(frame.bytes),
            }
        }
        upstream
    }
}

/// The name and the value in a ParameterStatus.
pub(super) fn setting(body: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut reader = Reader(body);
    Some((reader.text()?.into(), reader.text()?.into()))
}

/// Why what the master went by says nothing of a client from `origin`, if so.
pub(super) fn objection(proof: Proof, origin: Origin) -> Option<&'static str> {
    match (proof, origin) {
        (Proof::Password, _) | (_, Origin::Owner) | (Proof::Address, Origin::Local) => None,
        (Proof::Address, _) => Some(
            "the master asks this user for no password, since it sees nearcopy's address; \
             from another host, nearcopy lets in only users who need one",
        ),
        (Proof::ProcessOwner, _) => Some(
            "the master asks this user for no password on nearcopy's Unix socket, and may take it for \
             nearcopy's own system user; have it ask for one, or give nearcopy a TCP address for the master",
        ),
    }
}

pub(super) async fn attempt(
    shared: &Shared,
    startup: &Startup,
    origin: Origin,
    prompt: &dyn Prompt,
) -> Attempt {
    if shared.outage.is_silent() {
        return Attempt::Unreachable;
    }
    let guest = Guest { user: &startup.user, parameters: &startup.to_bytes(), prompt };
    let silence = async {
        while !shared.outage.is_silent() {
            tokio::time::sleep(POLL).await;
        }
    };
    let admission = tokio::select! {
        admission = tokio::time::timeout(PATIENCE, shared.gateway.log_in(guest)) => admission,
        () = silence => return Attempt::Unreachable,
    };

    let refusal = |message: &str| Attempt::Refused(reply::fatal(code::NOT_AUTHORIZED, message));
    match admission {
        Ok(Ok(Admission::Admitted(admitted))) => {
            shared.outage.end();
            objection(admitted.proof, origin)
                .map_or_else(|| Attempt::Admitted(admitted.into()), refusal)
        }
        Ok(Ok(Admission::Refused(error))) => Attempt::Refused(error),
        Ok(Ok(Admission::Unmet(demand))) => {
            refusal(&format!("the master cannot be logged in to: {demand}"))
        }
        Ok(Err(error)) => {
            tracing::debug!(%error, "a client cannot be logged in on the master");
            Attempt::Unreachable
        }
        // A master that is merely slow is no reason to go by memory.
        Err(_) => Attempt::Refused(reply::fatal(
            code::UNAVAILABLE,
            "the login on the master took too long",
        )),
    }
}

/// Whether `refusal` is about the user or the password, rather than, say, too many connections.
pub(super) fn is_about_login(refusal: &[u8]) -> bool {
    matches!(reply::code_of(refusal), code::NOT_AUTHORIZED | code::WRONG_PASSWORD)
}
