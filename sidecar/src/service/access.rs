//! Who may do what.

use std::sync::Arc;

use nearcopy_config::{Config, Scope, Token};
use nearcopy_core::{Error, ErrorKind, IdempotencyKey, Result};
use subtle::ConstantTimeEq;

/// What one caller may do.
#[derive(Clone)]
pub(crate) struct Rights {
    scope: Scope,
    tables: Option<Arc<[String]>>,
    token: Option<Arc<str>>,
}

impl Rights {
    pub(crate) const ALL: Self = Self { scope: Scope::Admin, tables: None, token: None };

    pub(crate) fn require(&self, scope: Scope) -> Result<()> {
        let refusal =
            || format!("this needs a token with {} scope", format!("{scope:?}").to_lowercase());
        if self.scope >= scope { Ok(()) } else { Err(ErrorKind::Forbidden.because(refusal())) }
    }

    pub(crate) fn covers(&self, table: &str) -> bool {
        self.tables.as_ref().is_none_or(|tables| tables.iter().any(|allowed| allowed == table))
    }

    pub(crate) fn check(&self, table: &str) -> Result<()> {
        if self.covers(table) {
            Ok(())
        } else {
            Err(ErrorKind::Forbidden.because("the token is not for this table").in_table(table))
        }
    }

    /// The same for the tables that a request's joins lead to, whose names it has not given.
    pub(super) fn check_joined<'a>(
        &self,
        mut tables: impl Iterator<Item = &'a String>,
    ) -> Result<()> {
        if tables.all(|table| self.covers(table)) { Ok(()) } else { Err(forbidden_join()) }
    }

    /// `key`, as one that no other token can use or learn of.
    pub(super) fn own(&self, key: IdempotencyKey) -> IdempotencyKey {
        key.owned_by(self.token.as_deref().unwrap_or_default())
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.tables.is_some()
    }

    /// Whether it may learn the names of tables and columns that are not served.
    pub(super) fn sees_configuration(&self) -> bool {
        self.scope == Scope::Admin && !self.is_limited()
    }

    pub(crate) fn check_all(&self) -> Result<()> {
        if self.is_limited() {
            Err(ErrorKind::Forbidden.because("this needs a token for all tables"))
        } else {
            Ok(())
        }
    }
}

pub(super) fn forbidden_join() -> Error {
    ErrorKind::Forbidden.because("a join leads to a table that the token is not for")
}

/// The tokens. With none, anyone who can connect has all rights.
pub(crate) struct Access(Vec<(Token, Rights)>);

impl Access {
    pub(crate) fn new(config: &Config) -> Result<Self> {
        let tokens: Vec<_> = config
            .token
            .clone()
            .map(Token::admin)
            .into_iter()
            .chain(config.tokens.iter().cloned())
            .collect();
        if tokens.iter().any(|token| token.token.expose().trim().is_empty()) {
            return Err(Error::invalid("a token is empty; give it a long random value"));
        }
        let rights = |token: &Token| Rights {
            scope: token.scope,
            tables: token.tables.as_deref().map(Into::into),
            token: Some(token.token.expose().trim().into()),
        };
        Ok(Self(tokens.iter().map(|token| (token.clone(), rights(token))).collect()))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.is_empty()
    }

    /// The rights of whoever presents this token. The time taken tells nothing of a token's bytes.
    pub(crate) fn rights(&self, presented: Option<&[u8]>) -> Option<Rights> {
        if self.is_open() {
            return Some(Rights::ALL);
        }
        let (presented, mut found) = (presented?, None);
        for (token, rights) in &self.0 {
            if token.token.expose().trim().as_bytes().ct_eq(presented).into() {
                found = Some(rights);
            }
        }
        found.cloned()
    }
}
