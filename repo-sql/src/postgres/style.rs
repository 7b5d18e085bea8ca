//! Keeping to connections that print values alike.
//!
//! A setting of the database or the role reaches only new connections. If old and new ones took
//! turns, rows in one style could be stored under a catalog that names the other.

use std::sync::Arc;

use parking_lot::Mutex;

/// The settings that decide how values print, and that are left as the master has them.
pub(super) const STYLE: &str =
    "concat(current_setting('IntervalStyle'), ' ', current_setting('lc_monetary'))";

/// The style that new connections get, as far as is known.
#[derive(Default)]
pub(super) struct NewestStyle(Arc<Mutex<String>>);

impl NewestStyle {
    /// What a connection that is about to be opened should have.
    pub(super) fn expected(&self) -> Style {
        Style { own: self.0.lock().clone(), newest: self.0.clone() }
    }
}

/// The style of one connection.
pub(super) struct Style {
    own: String,
    newest: Arc<Mutex<String>>,
}

impl Style {
    /// Takes what the connection really has. Only a surprise is news: otherwise one that was slow
    /// to open could bring the old style back.
    pub(super) fn found(self, own: String) -> Self {
        if own != self.own {
            self.newest.lock().clone_from(&own);
        }
        Self { own, ..self }
    }

    pub(super) fn is_newest(&self) -> bool {
        *self.newest.lock() == self.own
    }
}
