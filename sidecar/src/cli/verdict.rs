//! What decides the exit code of a command that did not fail.

/// How a command that did its work came out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Fine,
    /// Drift was found, or a check failed.
    Wrong,
}
