//! What a read returns.

use nearcopy_core::{Etag, Expanded, PageToken};

pub(crate) enum Answer {
    Row(Option<Tagged>),
    Page(Page),
}

pub(crate) struct Page {
    pub(crate) rows: Vec<Expanded>,
    pub(crate) next: Option<PageToken>,
    /// One for each row, if they were asked for.
    pub(crate) etags: Option<Vec<Etag>>,
}

/// A row with its ETag, which is that of all its columns, whichever were selected.
pub(crate) struct Tagged {
    pub(crate) found: Expanded,
    pub(crate) etag: Etag,
}
