//! Before a member runs and after the last has: whether it fits, `check`, and `detach`.

use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::capability::{CheckCapability, Finding, Severity};
use nearcopy_core::{Error, ErrorKind, RepositoryExt, Result};

use crate::broker::Unanswered;
use crate::charter::Memory;
use crate::format::{Answer, Ask, Directory};
use crate::master;
use crate::seat::Seat;

/// How long a start waits for the broker and the master. It goes on without them.
const FIRST_CONTACT: Duration = Duration::from_secs(3);

async fn latest_directory(seat: &Seat) -> Result<Option<Directory>> {
    match seat.broker.log_state().await? {
        Some(_) => seat.broker.directory().await,
        None => Ok(None),
    }
}

/// The fleet's directory, once this member has seen which database its own master is.
async fn meet(seat: &Seat) -> Result<Option<Directory>> {
    seat.recall().await?;
    let directory = tokio::time::timeout(FIRST_CONTACT, latest_directory(seat));
    // The status tells of a master that is down.
    let (directory, _) =
        tokio::join!(directory, tokio::time::timeout(FIRST_CONTACT, master::look(seat)));
    directory.unwrap_or_else(|_| Err(ErrorKind::Busy.because("the broker does not answer")))
}

pub(crate) async fn introduce(seat: &Seat) -> Result<()> {
    tokio::fs::create_dir_all(&seat.options().data).await?;
    let joined = async { seat.adopt(meet(seat).await?.map(Arc::new)).await };
    match joined.await {
        Err(error) if error.kind() == ErrorKind::Forbidden => {
            Err(Error::invalid(format!("this member is refused: {error}")))
        }
        Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Storage) => Err(error),
        // Its work meets any other trouble again, and reports it.
        _ => Ok(()),
    }
}

pub(crate) async fn check(seat: &Seat) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Err(error) = check_broker(seat, &mut findings).await {
        findings.push(match error.kind() {
            ErrorKind::Forbidden => {
                Severity::Error.finding(format!("this member would be refused: {error}"))
            }
            _ => Severity::Error
                .finding(error.to_string())
                .fix("correct `fleet` and its credentials, or start the broker"),
        });
    }
    if let Some(master) = seat.master.repository.capability::<dyn CheckCapability>() {
        findings.extend(master.check().await);
    }
    findings
}

async fn check_broker(seat: &Seat, findings: &mut Vec<Finding>) -> Result<()> {
    let broker = &seat.broker;
    let directory = meet(seat).await?;
    let server = broker.client().await?.server_info();
    let connected = format!(
        "connected to the broker at {}: NATS {}, with JetStream",
        broker.hosts(),
        server.version
    );
    findings.push(Severity::Ok.finding(connected));

    let name = &seat.options().name;
    match broker.log_state().await? {
        Some(log) if log.replicas == 1 => findings.push(
            Severity::Warning
                .finding(
                    "one server keeps the fleet's log, and no member gets changes while it is down",
                )
                .fix("run a cluster of three, with fleet_replicas = 3"),
        ),
        Some(_) => {}
        None => findings.extend(broker.lack_of_room().await?.map(|lack| {
            Severity::Error
                .finding(lack)
                .fix("lower fleet_log_size, or give JetStream more storage")
        })),
    }
    let Some(directory) = directory else {
        findings.push(match seat.options().relay {
            true => Severity::Ok
                .finding(format!("there is no fleet {name} yet, and this member would start it")),
            false => Severity::Warning
                .finding(format!("there is no fleet {name} yet, and this member may not start it")),
        });
        return Ok(());
    };

    let share = seat.admit(&directory.charter, Some(&directory.catalog()?))?;
    let may = if share.is_whole && seat.options().relay { "may" } else { "may not" };
    findings.push(
        Severity::Ok.finding(format!("this member fits fleet {name}, and {may} be its relay")),
    );
    seat.master.stand_in.select(share.selection).await;

    findings.push(
        match broker.ask(directory.point.place.term, &Ask::Members, FIRST_CONTACT).await {
            Ok(Answer::Members(members)) => Severity::Ok
                .finding(format!("it has a relay, and {} members in all", members.len())),
            _ => Severity::Warning.finding("it has no relay now"),
        },
    );
    Ok(())
}

pub(crate) async fn detach(seat: &Seat) -> Result<Vec<String>> {
    let name = &seat.options().name;
    let directory = meet(seat).await?;
    match seat.broker.ask_members().await {
        Err(Unanswered::Nobody) => {}
        // One that listens and does not answer is paused.
        _ => {
            return Err(ErrorKind::Busy
                .because(format!("members of fleet {name} are running; stop them all first")));
        }
    }

    // One that has replaced the fleet's master has its name, so a wrong URL removes nothing.
    if let Some(Directory { charter, .. }) =
        directory.filter(|it| it.charter.database != seat.master.login.database)
    {
        let database = charter.database;
        return Err(Error::invalid(format!(
            "fleet {name} is a copy of database {database:?}; give that one's URL"
        )));
    }

    let mut removed = seat.master.repository.require::<dyn CheckCapability>()?.detach().await?;
    removed.extend(seat.broker.remove_streams().await?);
    Memory::erase(seat.options()).await?;
    Ok(removed)
}
