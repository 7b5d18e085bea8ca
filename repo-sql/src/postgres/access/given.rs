//! Looking up an option where libpq does.

use std::path::PathBuf;

use nearcopy_core::{Error, Result};

use crate::network::ServerUrl;

/// A URL's options, with the environment behind them.
pub(super) struct Given<'a>(pub(super) &'a mut ServerUrl);

impl Given<'_> {
    pub(super) fn get(&mut self, names: &[&str], variable: &str) -> Option<String> {
        let value = self.0.take(names).or_else(|| std::env::var(variable).ok());
        value.filter(|value| !value.is_empty())
    }

    /// The meaning of an option that has one of a few values.
    pub(super) fn choice<T: Copy>(
        &mut self,
        name: &str,
        variable: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        let Some(value) = self.get(&[name], variable) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&value));
        chosen.map(|(_, meaning)| Some(*meaning)).ok_or_else(|| {
            let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
            Error::invalid(format!("{name} of the master URL must be one of: {}", words.join(", ")))
        })
    }

    /// A file that is named, or else the one of this name in `~/.postgresql`, if it is there.
    pub(super) fn file(
        &mut self,
        names: &[&str],
        variable: &str,
        default: &str,
    ) -> Option<PathBuf> {
        let default = || Some(std::env::home_dir()?.join(".postgresql").join(default));
        self.get(names, variable).map(Into::into).or_else(|| default().filter(|file| file.exists()))
    }
}
