//! The local store as a database of its own.

mod evolution;
mod format;
mod large_objects;
mod lending;
mod model;
mod plans;
mod references;

use std::path::Path;
use std::sync::Arc;

use nearcopy::capability::Evolution;
use nearcopy::{Database, Local, LocalOptions};

async fn open(directory: &Path) -> Local {
    let mut options = LocalOptions::new(directory);
    options.sync_commits = false;
    Local::open(options).await.unwrap()
}

async fn database(directory: &Path, evolution: Evolution) -> Database {
    Database::with_evolution(Arc::new(open(directory).await), evolution)
}
