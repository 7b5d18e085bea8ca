//! The logins that the master has accepted lately, by which clients get in while it is down.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use nearcopy_core::backend::{Proof, blocking};
use quick_cache::sync::Cache;

const MAX_USERS: usize = 10_000;
/// More than the 4,096 with which the master hashes a password by default.
const ITERATIONS: NonZeroU32 = NonZeroU32::MIN.saturating_add(9_999);

#[derive(Clone, Copy, PartialEq)]
struct Hash {
    salt: [u8; 16],
    digest: [u8; 32],
}

impl Hash {
    async fn of(password: &str, salt: [u8; 16]) -> Option<Self> {
        let password = password.to_owned();
        let derive = move || {
            let mut digest = [0; 32];
            pbkdf2::derive(PBKDF2_HMAC_SHA256, ITERATIONS, &salt, password.as_bytes(), &mut digest);
            Ok(Self { salt, digest })
        };
        // It fails only when the process is stopping.
        blocking(derive).await.ok()
    }

    async fn is_of(self, password: &str) -> bool {
        let are_equal = |other: Self| {
            aws_lc_rs::constant_time::verify_slices_are_equal(&self.digest, &other.digest)
        };
        Self::of(password, self.salt).await.is_some_and(|other| are_equal(other).is_ok())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Login {
    pub(crate) proof: Proof,
    /// None if the master asked for no password.
    hash: Option<Hash>,
    accepted: Instant,
}

impl Login {
    fn needs_password(&self) -> bool {
        self.hash.is_some()
    }

    pub(crate) async fn has_password(&self, password: &str) -> bool {
        match self.hash {
            Some(hash) => hash.is_of(password).await,
            None => false,
        }
    }
}

pub(crate) struct Logins {
    by_user: Cache<String, Login>,
    keep: Duration,
}

impl Logins {
    pub(crate) fn new(keep: Duration) -> Self {
        Self { by_user: Cache::new(MAX_USERS), keep }
    }

    pub(crate) fn get(&self, user: &str) -> Option<Login> {
        self.by_user.get(user).filter(|login| login.accepted.elapsed() < self.keep)
    }

    pub(crate) async fn accepted(&self, user: &str, proof: Proof, password: Option<&str>) {
        let hash = match password {
            Some(password) => match Hash::of(password, rand::random()).await {
                None => return,
                hash => hash,
            },
            None => None,
        };
        self.by_user.insert(user.into(), Login { proof, hash, accepted: Instant::now() });
    }

    /// Someone's wrong guess at a password must not lock the user out of an outage.
    pub(crate) async fn refused(&self, user: &str, password: Option<&str>) {
        let Some(login) = self.get(user) else { return };
        let is_the_same = match password {
            Some(password) => login.has_password(password).await,
            None => true,
        };
        if is_the_same || !login.needs_password() {
            self.by_user.remove_if(user, |known| *known == login);
        }
    }

    /// The master has asked `user` for a password.
    pub(crate) fn challenged(&self, user: &str) {
        self.by_user.remove_if(user, |known| !known.needs_password());
    }

    pub(crate) fn retain(&self, may_log_in: impl Fn(&str) -> bool) {
        self.by_user.retain(|user, _| may_log_in(user));
    }
}
