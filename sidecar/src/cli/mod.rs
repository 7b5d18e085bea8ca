//! The command line.

mod args;
mod client;
mod demo;
mod inspect;
mod logging;
mod output;
mod read;
mod reload;
mod resync;
mod serve;
mod setup;
mod signals;
mod statements;
mod verdict;
mod write;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use nearcopy_core::{Error, ErrorKind, Result};

use self::args::{Arguments, Command};
use self::verdict::Verdict;
use crate::stacks::Stacks;

/// Runs the command that the process's arguments give. Exit 0 is success, 1 is drift or a failed
/// check, and 2 is any other error.
pub fn run(stacks: &impl Stacks) -> ExitCode {
    let command = Arguments::parse().command;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(Error::from);
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(dispatch(command, stacks));
        runtime.shutdown_timeout(std::time::Duration::from_secs(5));
        result
    });
    match result {
        Ok(Verdict::Fine) => ExitCode::SUCCESS,
        Ok(Verdict::Wrong) => ExitCode::from(1),
        Err(error) => {
            eprintln!(
                "error: {error}{}",
                advice(error.kind()).map(|advice| format!("\n{advice}")).unwrap_or_default()
            );
            ExitCode::from(2)
        }
    }
}

/// What to do next, for the kinds of error whose messages do not say.
fn advice(kind: ErrorKind) -> Option<&'static str> {
    match kind {
        ErrorKind::MasterUnavailable => {
            Some("Check that the master runs and its URL is right; `nearcopy check` tests that.")
        }
        ErrorKind::UnknownTable | ErrorKind::NotReady => {
            Some("`nearcopy status` lists the tables and their states.")
        }
        ErrorKind::Storage => Some("Check the data directory's permissions and free space."),
        _ => None,
    }
}

async fn dispatch(command: Command, stacks: &impl Stacks) -> Result<Verdict> {
    // The others have a log, or a list of findings.
    if !matches!(command, Command::Demo(_) | Command::Serve(_) | Command::Check { .. }) {
        nearcopy_config::unused_variables().iter().for_each(|warning| output::warn(warning));
    }

    match command {
        Command::Demo(demo) => demo::run(demo, stacks).await?,
        Command::Serve(settings) => {
            serve::run(&settings.load()?, Some(&settings), stacks, |_| {}).await?
        }
        Command::Init { settings, force } => setup::init(settings, force, stacks).await?,
        Command::Check { settings, json } => {
            return setup::check(&settings.load()?, json, stacks).await;
        }
        Command::Detach(settings) => setup::detach(settings.load()?, stacks).await?,
        Command::Status(remote) => inspect::status(&remote).await?,
        Command::Statements(remote) => statements::list(&remote).await?,
        Command::Query(query) => read::query(&query).await?,
        Command::Aggregate(aggregate) => read::aggregate(&aggregate).await?,
        Command::Insert(insert) => write::insert(&insert).await?,
        Command::Upsert(upsert) => write::upsert(&upsert).await?,
        Command::Update(update) => write::update(&update).await?,
        Command::Transact(transact) => write::transact(&transact).await?,
        Command::Backup { directory, remote } => inspect::backup(&directory, &remote).await?,
        Command::Resync(options) => return resync::run(&options, false).await,
        Command::Verify(options) => return resync::run(&options, true).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "nearcopy", &mut script);
            output::print(String::from_utf8_lossy(&script));
        }
    }
    Ok(Verdict::Fine)
}
