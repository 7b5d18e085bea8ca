//! Building the default stack from a configuration.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{CatalogCapability, HealthCapability, ShutdownCapability};
use nearcopy_core::{Error, Repository, RepositoryExt, Result};

use crate::{
    CacheOptions, Cached, Config, Follow, Local, LocalOptions, Replicated, ReplicatorOptions, Sql,
    SqlOptions, fleet,
};

/// The file in the data directory that keeps the name to follow under, should the host's change.
const SLOT: &str = "SLOT";
/// How often a first start asks why its master is down.
const LOOK_FOR_MISTAKES: Duration = Duration::from_millis(500);

/// Opens the default stack, and waits until its tables can be read.
///
/// On a first start that takes a master. It waits for one that is down, and fails if there is no
/// such file or database, or the login is refused. Later starts are ready without.
pub async fn open(config: &Config) -> Result<Arc<dyn Repository>> {
    let stack = start(config).await?;
    let health = stack.require::<dyn HealthCapability>()?;
    // A member of a fleet is filled by the others.
    let mistake = tokio::select! {
        biased;
        () = health.ready() => return Ok(stack),
        mistake = misconfiguration(config, &*health), if config.fleet.is_none() => mistake,
    };
    stack.require::<dyn ShutdownCapability>()?.shutdown().await?;
    Err(mistake)
}

/// Returns once the master has failed in a way that no wait will mend.
async fn misconfiguration(config: &Config, health: &dyn HealthCapability) -> Error {
    loop {
        tokio::time::sleep(LOOK_FOR_MISTAKES).await;
        // The status has only the text of the failure.
        if health.status().master.error.is_some()
            && let Err(error) = async { master(config)?.refresh().await }.await
            && error.is_misconfigured()
        {
            return error;
        }
    }
}

/// Opens the default stack, and returns while it fills.
pub async fn start(config: &Config) -> Result<Arc<dyn Repository>> {
    let mut master = master_options(config)?;
    let in_use = master.follow.as_ref().map(|follow| follow.slot.clone());
    let retired = last_slot(config).filter(|last| Some(last) != in_use.as_ref());
    master.retired = retired.map(|slot| follow_under(slot, config));
    let master = Sql::new(master)?;

    let memory = usize::try_from(config.memory.as_u64()).unwrap_or(usize::MAX).max(16 << 20);
    let mut options = LocalOptions::new(&config.data).memory(memory / 4 * 3);
    options.carrying_indexes = config.carrying_indexes.into();
    options.query_timeout = config.query_timeout;
    options.idempotency_keep = config.idempotency_keep;
    options.idempotency_size = config.idempotency_size.as_u64();
    options.handover = config.handover.unwrap_or(options.handover);
    let local = Local::open(options).await?;
    // A fleet's slot is not this directory's, to be removed once it is followed otherwise.
    if let Some(slot) = in_use.filter(|_| config.fleet.is_none()) {
        std::fs::write(config.data.join(SLOT), slot)?;
    }
    let replica = Cached::new(local, CacheOptions::default().bytes(memory as u64 / 4));
    let mut options = ReplicatorOptions::default().resync_every(config.resync_every);
    (options.resync_speed, options.resync_rows_per_second) =
        (config.resync_speed, config.resync_rows_per_second);
    (options.watch, options.feed_wait) = (config.watch, config.feed_wait);
    options.audit = config.audit;
    options.audit_rows_per_second = config.audit_rows_per_second;
    match config.fleet {
        Some(_) => fleet::replicate(master, replica, options, config).await,
        None => Ok(Arc::new(Replicated::open(master, replica, options).await?)),
    }
}

/// The configured master by itself, not connected yet.
pub fn master(config: &Config) -> Result<Sql> {
    Sql::new(master_options(config)?)
}

/// The same with its fleet around it, if it has one, for `check` and `detach`.
pub fn master_for_setup(config: &Config) -> Result<Arc<dyn Repository>> {
    match config.fleet {
        Some(_) => fleet::around(master(config)?, config),
        None => Ok(Arc::new(master(config)?)),
    }
}

fn master_options(config: &Config) -> Result<SqlOptions> {
    let mut options = SqlOptions::new(config.master_url()?).selection(config.selection());
    (options.password, options.connections, options.timeout) =
        (config.master_password()?, config.connections, config.master_timeout);
    if config.fleet.is_some() {
        options = options.follow(follow_under(fleet::slot(config)?, config));
    } else if config.follow {
        options = options.follow(follow_under(slot(config)?, config));
    }
    Ok(options)
}

fn follow_under(slot: String, config: &Config) -> Follow {
    let mut follow = Follow::new(slot);
    follow.publication.clone_from(&config.publication);
    follow.url = config.feed_url.as_ref().map(|url| url.expose().to_owned());
    follow
}

/// The name that the data directory was last followed under.
fn last_slot(config: &Config) -> Option<String> {
    let name = std::fs::read_to_string(config.data.join(SLOT)).ok()?;
    Some(name.trim().to_owned()).filter(|name| !name.is_empty())
}

/// The same for the same host and directory, so that wiping the directory abandons no slot.
fn slot(config: &Config) -> Result<String> {
    if let Some(name) = config.slot.clone().or_else(|| last_slot(config)) {
        return Ok(name.trim().to_owned());
    }
    let directory = std::path::absolute(&config.data).map_err(Error::from)?;
    let place = Path::new(&gethostname::gethostname())
        .join(directory.components().skip(1).collect::<std::path::PathBuf>());
    Ok(format!(
        "nearcopy_{:016x}",
        xxhash_rust::xxh3::xxh3_64(place.as_os_str().as_encoded_bytes())
    ))
}
