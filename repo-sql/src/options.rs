//! Settings of a master.

use std::fmt;
use std::time::Duration;

use nearcopy_core::{Error, Result, Selection};

/// How to reach a master, and which part of it to use.
#[derive(Clone)]
#[non_exhaustive]
#[must_use]
pub struct SqlOptions {
    /// A `postgres://`, `postgresql://`, `mysql://`, `mariadb://` or `sqlite:` URL.
    pub url: String,
    /// The password, in place of one in the URL.
    pub password: Option<String>,
    /// The tables, columns and rows to use.
    pub selection: Selection,
    /// The most connections for transactions. Background work has four more.
    pub connections: usize,
    /// The longest that one statement may take, waiting for locks included.
    pub timeout: Duration,
    /// How to follow the master's log, if at all.
    pub follow: Option<Follow>,
}

/// The names under which a master is followed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Follow {
    /// PostgreSQL's replication slot. MySQL's server id is derived from it.
    pub slot: String,
    /// A publication that exists already. Without one, that named `nearcopy` is used if there is
    /// one, and else one is made with the slot's name.
    pub publication: Option<String>,
}

impl Follow {
    /// Follows under a name that no other follower of this master has.
    pub fn new(slot: impl Into<String>) -> Self {
        Self { slot: slot.into(), publication: None }
    }
}

impl SqlOptions {
    /// The default settings, for the master at `url`.
    pub fn new(url: impl Into<String>) -> Self {
        let (url, selection, timeout) = (url.into(), Selection::default(), Duration::from_secs(30));
        Self { url, password: None, selection, connections: 8, timeout, follow: None }
    }

    /// Sets the tables, columns and rows to use.
    pub fn selection(self, selection: Selection) -> Self {
        Self { selection, ..self }
    }

    /// Offers the master's log as a change feed.
    pub fn follow(self, follow: Follow) -> Self {
        Self { follow: Some(follow), ..self }
    }

    /// A server's URL, checked so that no part of a password can end up in a message.
    pub(crate) fn server_url(&self) -> Result<url::Url> {
        const HINT: &str =
            "in a password, write / ? # % as %2F %3F %23 %25, or give it apart from the URL";
        let url = url::Url::parse(self.url.trim());
        let url = url.map_err(|error| {
            Error::invalid(format!("the master URL is malformed ({error}); {HINT}"))
        })?;
        if url.fragment().is_some()
            || url.path().contains('@')
            || url.query_pairs().any(|(name, _)| name.contains('@'))
        {
            return Err(Error::invalid(format!("the master URL is malformed; {HINT}")));
        }
        Ok(url)
    }

    /// The password, wherever it was given.
    pub(crate) fn secret(&self, url: &url::Url) -> Option<String> {
        let decoded =
            |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        self.password
            .clone()
            .or_else(|| parameter(url, &["password"]))
            .or_else(|| url.password().map(decoded))
    }
}

/// The value of the URL's parameter with one of these names.
pub(crate) fn parameter(url: &url::Url, names: &[&str]) -> Option<String> {
    url.query_pairs()
        .find(|(name, _)| names.contains(&&**name))
        .map(|(_, value)| value.into_owned())
}

impl fmt::Debug for SqlOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlOptions").field("selection", &self.selection).finish_non_exhaustive()
    }
}
