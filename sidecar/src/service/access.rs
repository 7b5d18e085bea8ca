//! Who may do what.

use std::sync::Arc;

use nearcopy_config::{Scope, Token};
use nearcopy_core::{Error, ErrorKind, IdempotencyKey, Result};

/// What one caller may do.
#[derive(Clone, PartialEq)]
pub(crate) struct Rights {
    scope: Scope,
    tables: Option<Arc<[String]>>,
    token: Option<Arc<str>>,
}

impl Rights {
    pub(crate) const ALL: Self = Self { scope: Scope::Admin, tables: None, token: None };

    pub(super) fn of(token: &Token, schema: &str) -> Self {
        let prefix = format!("{schema}.");
        let bare = |name: &String| name.strip_prefix(&prefix).map(str::to_owned);
        let both_spellings = |names: &Vec<String>| {
            names.iter().cloned().chain(names.iter().filter_map(bare)).collect()
        };
        Self {
            scope: token.scope,
            tables: token.tables.as_ref().map(both_spellings),
            token: Some(token.token.expose().trim().into()),
        }
    }

    pub(super) fn token(&self) -> Option<&[u8]> {
        self.token.as_deref().map(str::as_bytes)
    }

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
