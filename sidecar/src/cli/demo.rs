//! `demo`: the main job on a generated shop, with a tour.

use std::fs::{File, TryLockError};
use std::path::Path;

use nearcopy_config::Config;
use nearcopy_core::{Error, Result};

use super::args::Demo;
use super::output::{print, warn};
use crate::stacks::Stacks;

/// The settings that the demo takes from the environment.
const TAKEN: [&str; 5] = ["listen", "token", "log", "log_format", "request_log"];

pub(super) async fn run(demo: Demo, stacks: &impl Stacks) -> Result<()> {
    let directory = std::path::absolute(&demo.data)?;
    let shop = directory.join("shop.db");
    let url =
        format!("sqlite:{}", shop.display().to_string().replace('%', "%25").replace('?', "%3F"));
    if demo.backdoor {
        stacks.require_demo(&shop).await?;
        print(format!("Ran on the master: {}", stacks.change_demo(&url).await?));
        return Ok(());
    }
    let mut config = Config::new(&url, directory.join("replica"));
    let given = Config::default().with_environment()?;
    for key in given.differences(&Config::default()) {
        if !TAKEN.contains(&key) {
            warn(&format!("the demo does not use `{key}`"));
        }
    }
    (config.token, config.log, config.log_format) = (given.token, given.log, given.log_format);
    config.request_log = given.request_log;
    config.listen = demo.listen.unwrap_or(config.listen);
    // Left to itself, nearcopy would notice the tour's backdoor write before anyone could see it.
    (config.version_column, config.watch) = (Some("version".into()), false);

    // Whatever can keep the demo from starting does so before the shop is reset.
    drop(crate::http::Listener::bind(&config).await?);
    stacks.check_data(&config)?;
    // SQLite would delete such files, as left over from a database that is gone.
    let beside_shop =
        ["shop.db-wal", "shop.db-shm", "shop.db-journal"].map(|name| directory.join(name));
    let has_copy = config.data.read_dir().is_ok_and(|mut entries| entries.next().is_some());
    let mut others =
        beside_shop.iter().filter(|file| file.exists()).chain(has_copy.then_some(&config.data));
    if let Some(other) = others.next().filter(|_| !shop.exists()) {
        return Err(Error::invalid(format!(
            "{} is no demo's, since it has no shop.db beside it; remove it, or choose another directory with --data",
            other.display()
        )));
    }
    std::fs::create_dir_all(&directory)?;
    let _only_demo = lock(&directory)?;
    stacks.create_demo(&shop).await?;
    let program = std::env::current_exe()?;
    super::serve::run(&config, None, stacks, |address| print(tour(address, &program, &directory)))
        .await
}

/// Keeps a second demo out of `directory`, for as long as the result is held.
fn lock(directory: &Path) -> Result<File> {
    // Only Unix can lock a directory itself, which leaves no file behind in it.
    let lock = match cfg!(unix) {
        true => File::open(directory)?,
        false => File::create(directory.join("demo.lock"))?,
    };
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(error.into()),
        Err(TryLockError::WouldBlock) => Err(Error::invalid(format!(
            "a demo is running in {}; stop it, or choose another directory with --data",
            directory.display()
        ))),
    }
}

fn quoted(path: &Path) -> String {
    let text = path.display().to_string();
    match text.chars().all(|letter| letter.is_ascii_alphanumeric() || "/._-".contains(letter)) {
        true => text,
        false => format!("'{}'", text.replace('\'', "'\\''")),
    }
}

fn tour(url: &str, program: &Path, directory: &Path) -> String {
    let (program, directory) = (quoted(program), quoted(directory));
    let (row, json) =
        (format!("{url}/v1/tables/product/rows/1"), "-H 'Content-Type: application/json'");
    let curl = "curl -sw '\\n'";
    format!(
        "
The shop is copied. Its status page is at {url}/
Paste these into another terminal:

  # Read a row from the local copy
  {curl} {row}

  # Write through to the master, giving the version that you read
  {curl} -X PATCH {row} {json} -d '{{\"stock\": 5, \"version\": 1}}'

  # Change the master by the backdoor, and see that the copy has drifted
  {program} demo --data {directory} --backdoor
  {program} verify --url {url}

  # A write from the stale row conflicts, and that repairs the copy
  {curl} -X PATCH {row} {json} -d '{{\"stock\": 4, \"version\": 2}}'
  {curl} {row}

  # Drift again, and let a resync find and repair it
  {program} demo --data {directory} --backdoor
  {program} resync --url {url}

  # Query through a join
  {program} query purchase 'customer.city = ?' Oslo --order -placed --limit 3 --url {url}

Ctrl-C stops the demo."
    )
}
