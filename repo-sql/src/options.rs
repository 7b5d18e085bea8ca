//! Settings of a master.

use std::fmt;
use std::time::Duration;

use nearcopy_core::Selection;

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
    /// How an earlier run followed, where this one does not. What it made on the master is removed.
    pub retired: Option<Follow>,
}

/// The names under which a master is followed.
#[derive(Clone)]
#[non_exhaustive]
pub struct Follow {
    /// PostgreSQL's replication slot. MySQL's server id is derived from it.
    pub slot: String,
    /// A publication that exists already. Without one, that named `nearcopy` is used if there is
    /// one, and else one is made with the slot's name.
    pub publication: Option<String>,
    /// A URL that leads straight to the master, where [`SqlOptions::url`] is that of a pooler.
    pub url: Option<String>,
}

impl Follow {
    /// Follows under a name that no other follower of this master has.
    pub fn new(slot: impl Into<String>) -> Self {
        Self { slot: slot.into(), publication: None, url: None }
    }
}

impl SqlOptions {
    /// The default settings, for the master at `url`.
    pub fn new(url: impl Into<String>) -> Self {
        let (url, selection, timeout) = (url.into(), Selection::default(), Duration::from_secs(30));
        Self {
            url,
            password: None,
            selection,
            connections: 8,
            timeout,
            follow: None,
            retired: None,
        }
    }

    /// Sets the tables, columns and rows to use.
    pub fn selection(self, selection: Selection) -> Self {
        Self { selection, ..self }
    }

    /// Offers the master's log as a change feed.
    pub fn follow(self, follow: Follow) -> Self {
        Self { follow: Some(follow), ..self }
    }

    pub(crate) fn feed_url(&self) -> Option<&str> {
        self.follow.as_ref()?.url.as_deref()
    }
}

impl fmt::Debug for Follow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut follow = f.debug_struct("Follow");
        follow
            .field("slot", &self.slot)
            .field("publication", &self.publication)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for SqlOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlOptions").field("selection", &self.selection).finish_non_exhaustive()
    }
}
