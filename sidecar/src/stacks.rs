//! What the program hands to the commands, so that this crate knows no store and no driver.

use std::path::Path;
use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::{Repository, Result};

/// Makes the repositories that the commands work on.
#[allow(async_fn_in_trait, reason = "the commands run on one thread")]
pub trait Stacks {
    /// The replicated stack, which may still be filling.
    async fn start(&self, config: &Config) -> Result<Arc<dyn Repository>>;

    /// The master by itself.
    fn master(&self, config: &Config) -> Result<Arc<dyn Repository>>;

    /// Fails if the data directory cannot be used. It changes nothing.
    fn check_data(&self, _config: &Config) -> Result<()> {
        Ok(())
    }

    /// Makes the demo's SQLite database.
    async fn create_demo(&self, file: &Path) -> Result<()>;

    /// Fails unless `file` is the demo's database.
    async fn require_demo(&self, _file: &Path) -> Result<()> {
        Ok(())
    }

    /// Changes the demo's database directly, and returns the statement that did.
    async fn change_demo(&self, url: &str) -> Result<&'static str>;
}
