//! The `nearcopy` command: the sidecar, over the default stack.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use nearcopy::{Config, Local, Repository, Result, Sql, SqlOptions};
use nearcopy_sql::demo;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct DefaultStack;

impl nearcopy_sidecar::Stacks for DefaultStack {
    async fn start(&self, config: &Config) -> Result<Arc<dyn Repository>> {
        nearcopy::start(config).await
    }

    fn master(&self, config: &Config) -> Result<Arc<dyn Repository>> {
        nearcopy::master_for_setup(config)
    }

    fn check_data(&self, config: &Config) -> Result<()> {
        Local::check_directory(&config.data)
    }

    async fn create_demo(&self, file: &Path) -> Result<()> {
        demo::create(file).await
    }

    async fn require_demo(&self, file: &Path) -> Result<()> {
        demo::require_shop(file).await
    }

    async fn change_demo(&self, url: &str) -> Result<&'static str> {
        Sql::new(SqlOptions::new(url))?.execute(demo::BACKDOOR).await.map(|_| demo::BACKDOOR)
    }
}

fn main() -> ExitCode {
    nearcopy_sidecar::run(&DefaultStack)
}
