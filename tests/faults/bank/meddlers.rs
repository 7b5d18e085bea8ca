//! What goes on beside the workers: reads, audits, backdoor writes and resyncs.

use nearcopy::capability::{FreshnessCapability, ResyncCapability, ResyncOptions};
use nearcopy::{ErrorKind, Repository, RepositoryExt, Result, TransactionOptions};

use super::clients::{Bank, Look};
use super::{documents, families, slots, transfers};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Meddler {
    Reader,
    MasterReader,
    Auditor,
    Resyncer,
}

impl Meddler {
    pub(super) async fn act(self, bank: &Bank) {
        match self {
            Self::Reader => read_any(bank, bank.look()).await.unwrap(),
            Self::MasterReader => read_the_master(bank).await,
            Self::Auditor if bank.dice.one_in(6) => write_by_the_back_door(bank).await,
            Self::Auditor => audit(bank).await,
            Self::Resyncer => resync(bank).await,
        }
    }
}

async fn read_any(bank: &Bank, look: Look<'_>) -> Result<()> {
    match bank.dice.below(4) {
        0 => transfers::read_any(bank, look).await,
        1 => slots::read_any(bank, look).await,
        2 => documents::read_all(bank, look).await,
        _ => families::read_any(bank, look).await,
    }
}

/// What it finds is in the history like any read, so the copy may not show less afterwards.
async fn read_the_master(bank: &Bank) {
    let began = bank.history.now();
    let read = async {
        let snapshot = bank.stack.require::<dyn FreshnessCapability>()?.read_master().await?;
        read_any(bank, Look { reader: &*snapshot, began }).await
    };

    if let Err(error) = read.await {
        assert!(error.is_retryable(), "no fault explains {error:?}");
    }
}

async fn write_by_the_back_door(bank: &Bank) {
    let write = match bank.dice.one_in(3) {
        true => documents::touch_any(bank),
        false => transfers::touch_any(bank),
    };

    if let Err(error) = bank.backdoor.write(&write).await {
        assert!(matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Busy), "{error:?}");
    }
}

async fn audit(bank: &Bank) {
    let snapshot = bank.stack.begin(TransactionOptions::read_only()).await.unwrap();
    match bank.plan.tables_change_together() {
        true => transfers::audit(bank, &*snapshot, "a torn transfer").await,
        false => transfers::audit_total(bank, &*snapshot, "a torn transfer").await,
    }

    if bank.plan.cascades_are_whole() {
        families::audit(bank, &*snapshot).await;
    }
}

async fn resync(bank: &Bank) {
    let resyncs = bank.stack.require::<dyn ResyncCapability>().unwrap();
    resyncs.start(ResyncOptions::default()).unwrap().wait().await;
}
