//! What the master has answered while drivers set their sessions up, kept for an outage.

use std::collections::BTreeMap;
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use nearcopy_core::backend::Profile;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::protocol::Description;

const BYTES: u64 = 32 << 20;
const OVERHEAD: u64 = 2048;

/// It begins with a login's, so that no role is given what another was told.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub(crate) fn and(self, part: &[u8]) -> Self {
        let mut context = Context::new(&SHA256);
        context.update(&self.0);
        context.update(part);
        let mut digest = [0; 32];
        digest.copy_from_slice(context.finish().as_ref());
        Self(digest)
    }
}

/// The settings that the master tells a client of, by name.
pub(crate) type Reported = BTreeMap<Vec<u8>, Vec<u8>>;

/// How a session stands after some steps of its set-up.
pub(crate) struct Standing {
    pub(crate) profile: Arc<Profile>,
    pub(crate) reported: Reported,
}

#[derive(Clone)]
enum Kept {
    Standing(Arc<Standing>),
    Description(Arc<Description>),
    Reply(Bytes),
}

#[derive(Clone)]
struct Scale;

impl Weighter<Fingerprint, Kept> for Scale {
    fn weight(&self, _: &Fingerprint, kept: &Kept) -> u64 {
        let bytes = match kept {
            Kept::Standing(standing) => {
                standing.profile.search_path.len()
                    + standing.reported.values().map(Vec::len).sum::<usize>()
            }
            Kept::Description(description) => description.weight(),
            Kept::Reply(reply) => reply.len(),
        };
        OVERHEAD + bytes as u64
    }
}

pub(crate) struct Memory(Cache<Fingerprint, Kept, Scale>);

impl Memory {
    pub(crate) fn new() -> Self {
        Self(Cache::with_weighter((BYTES / OVERHEAD) as usize, BYTES, Scale))
    }

    pub(crate) fn keep_standing(&self, setup: Fingerprint, standing: Standing) {
        self.0.insert(setup.and(b"standing"), Kept::Standing(standing.into()));
    }

    pub(crate) fn standing(&self, setup: Fingerprint) -> Option<Arc<Standing>> {
        if let Kept::Standing(standing) = self.0.get(&setup.and(b"standing"))? {
            Some(standing)
        } else {
            None
        }
    }

    pub(crate) fn keep_description(&self, statement: Fingerprint, description: Arc<Description>) {
        self.0.insert(statement, Kept::Description(description));
    }

    pub(crate) fn description(&self, statement: Fingerprint) -> Option<Arc<Description>> {
        if let Kept::Description(description) = self.0.get(&statement)? {
            Some(description)
        } else {
            None
        }
    }

    pub(crate) fn keep_reply(&self, request: Fingerprint, reply: Bytes) {
        self.0.insert(request, Kept::Reply(reply));
    }

    pub(crate) fn reply(&self, request: Fingerprint) -> Option<Bytes> {
        if let Kept::Reply(reply) = self.0.get(&request)? { Some(reply) } else { None }
    }
}
