//! The tokens that are in force, which can change while requests are served.

use nearcopy_config::{Config, Token};
use nearcopy_core::backend::StandInCapability;
use nearcopy_core::capability::{Finding, Severity};
use nearcopy_core::{Error, ErrorKind, Repository, RepositoryExt, Result};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::access::Rights;

/// The schema whose tables go by their bare names on the master of `repository`.
pub(crate) fn default_schema(repository: &dyn Repository) -> String {
    let master = repository.capability::<dyn StandInCapability>();
    master.map(|master| master.login().schema).unwrap_or_default()
}

/// A finding for each table that a token is for, and that `repository` knows nothing of.
pub(crate) fn tables_unknown_to_tokens(
    config: &Config,
    repository: &dyn Repository,
) -> Vec<Finding> {
    // It has none before the master is reached.
    if repository.catalog().tables().is_empty() {
        return Vec::new();
    }

    let schema = default_schema(repository);
    let (prefix, selection) = (format!("{schema}."), config.selection().in_schema(&schema));
    let absence = |name: &String| {
        let bare = name.strip_prefix(&prefix).unwrap_or(name);
        let error = repository.table(name).or_else(|_| repository.table(bare)).err()?;
        (error.kind() == ErrorKind::UnknownTable).then(|| match selection.takes(bare) {
            true => Severity::Error.finding(format!("`tables` of a token: {error}")),
            false => {
                Severity::Warning.finding(format!("`tables` of a token: {name:?} is not included"))
            }
        })
    };
    config
        .tokens
        .iter()
        .flat_map(|token| token.tables.iter().flatten())
        .filter_map(absence)
        .collect()
}

/// The rights of each token. With no token, anyone who can connect has all rights.
pub(crate) struct Grants(Vec<Rights>);

impl Grants {
    /// A token's tables may be spelled with `schema`, the master's [`default_schema`].
    pub(crate) fn new(config: &Config, schema: &str) -> Result<Self> {
        let admin = config.token.clone().map(Token::admin);
        let tokens = Vec::from_iter(admin.iter().chain(&config.tokens));
        if tokens.iter().any(|token| token.token.expose().trim().is_empty()) {
            return Err(Error::invalid("a token is empty; give it a long random value"));
        }
        Ok(Self(tokens.into_iter().map(|token| Rights::of(token, schema)).collect()))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.is_empty()
    }

    /// The time taken tells nothing of a token's bytes.
    fn rights(&self, presented: Option<&[u8]>) -> Option<Rights> {
        if self.is_open() {
            return Some(Rights::ALL);
        }
        let (presented, mut found) = (presented?, None);
        for rights in &self.0 {
            if rights.token().is_some_and(|token| token.ct_eq(presented).into()) {
                found = Some(rights);
            }
        }
        found.cloned()
    }
}

#[derive(Clone)]
pub(crate) struct Tokens(watch::Sender<Grants>);

impl Tokens {
    pub(crate) fn new(grants: Grants) -> Self {
        Self(watch::Sender::new(grants))
    }

    pub(crate) fn replace(&self, grants: Grants) {
        self.0.send_replace(grants);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.borrow().is_open()
    }

    /// The rights of whoever presents this token.
    pub(crate) fn rights(&self, presented: Option<&[u8]>) -> Option<Rights> {
        self.0.borrow().rights(presented)
    }

    /// Returns once the token that was given `rights` is gone, or has others.
    pub(crate) fn revoked(&self, rights: Rights) -> impl Future<Output = ()> + use<> {
        let mut grants = self.0.subscribe();
        async move {
            let has_changed =
                |grants: &Grants| grants.rights(rights.token()).as_ref() != Some(&rights);
            // It fails only as the process ends.
            drop(grants.wait_for(has_changed).await);
        }
    }
}
