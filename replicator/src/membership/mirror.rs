//! A member's copy, with each call handed to the part that it concerns.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use futures::stream::BoxStream;
use nearcopy_core::backend::{
    Ages, Change, LogPlace, LogPoint, Mirror, MirrorLoad, MirrorStep, Stretch, Term, Waypoint,
};
use nearcopy_core::capability::Position;
use nearcopy_core::{Catalog, Error, ErrorKind, Result, Row, Table, Written};
use tokio::time::Instant;

use super::ages::Doubts;
use super::office::{Relay, StartTerm};
use super::steps::{Load, Step};
use crate::fill;
use crate::parts::Parts;
use crate::tables::{Enrollment, Failure, Record, Work};

const TICK: Duration = Duration::from_millis(250);
/// A checkpoint waits for the disk.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);

pub(crate) struct Member {
    parts: Arc<Parts>,
    start_term: StartTerm,
    doubts: Doubts,
}

impl Member {
    pub(crate) fn new(parts: Arc<Parts>, start_term: StartTerm) -> Self {
        Self { parts, start_term, doubts: Doubts::default() }
    }
}

#[async_trait]
impl Mirror for Member {
    fn point(&self) -> Option<LogPoint> {
        self.parts.progress.point()
    }

    fn relayed_up_to(&self) -> Option<Position> {
        self.parts.progress.relayed_up_to()
    }

    fn is_ahead(&self) -> bool {
        self.parts.order.lock().lead.exists()
    }

    fn is_whole(&self) -> bool {
        let Parts { tables, directory, .. } = &*self.parts;
        tables.catalog().tables().iter().all(|table| directory.is_replicated(&table.name))
    }

    fn has_failed(&self) -> bool {
        self.parts.writer.failure().is_some()
    }

    fn lag(&self) -> Duration {
        Duration::from_secs_f64(self.parts.progress.status().lag_seconds)
    }

    async fn set_catalog(&self, identity: &str, catalog: Arc<Catalog>) -> Result<()> {
        let Parts { tables, writer, progress, replica, .. } = &*self.parts;
        tables.take_catalog(catalog.clone());
        progress.set_identity(identity);

        for table in fill::list_tables(&self.parts, &catalog).await? {
            tables.update(&table.name, |record| {
                if !record.is_on_feed() {
                    record.enrollment = Enrollment::Enrolled { epoch: None };
                }
            });
        }

        writer.repeat_standing().await;

        // Whether a copy of the same shape is outdated is for the relay to say.
        let is_unfit = |name: &String| {
            let shapes = catalog.get(name).zip(replica.table(name).ok());
            shapes.is_none_or(|(table, copy)| table.shape() != copy.shape())
                || !tables.is(name, |record| record.is_copy_of(identity))
        };
        let mut unfit = tables.names(Record::is_followed);
        unfit.retain(is_unfit);
        writer.withdraw(unfit, false).await?;

        tables.check_ready();
        Ok(())
    }

    async fn jump(&self, to: &LogPoint, goes_back: bool) -> Result<()> {
        self.parts.writer.jump(to.clone(), goes_back).await
    }

    async fn withdraw(&self, table: &str, goes_back: bool) -> Result<()> {
        self.parts.writer.withdraw(vec![table.to_owned()], goes_back).await
    }

    async fn attach(&self) -> Result<()> {
        let Parts { order, progress, link, .. } = &*self.parts;
        let is_ahead = {
            // Observations under way have not waited for the relay.
            let mut ledger = order.lock();
            ledger.stamps.void_all();
            progress.attached();
            ledger.lead.exists()
        };

        // Whatever was read from the master without it is from before now.
        if is_ahead {
            let barrier = link.barrier().await?;
            order.lock().lead.extend(barrier);
        }
        progress.lead_measured();
        Ok(())
    }

    async fn detach(&self, cause: &Error) {
        let Parts { writer, progress, tables, .. } = &*self.parts;
        writer.close_feed().await;
        progress.lost_relay(cause);

        // Only a first start has to wait for the fleet.
        if tables.any(Record::has_copy) {
            tables.check_ready();
        }
    }

    fn begin(&self) -> Box<dyn MirrorStep> {
        Box::new(Step::new(self.parts.clone()))
    }

    async fn restate(&self, changes: Vec<Change>, repairs: bool) -> Result<Vec<Written>> {
        self.parts.writer.restate_mirrored(changes, repairs).await
    }

    async fn audit(&self, stretch: Stretch) -> Result<()> {
        let Parts { tables, writer, audited, options, .. } = &*self.parts;
        let table = &stretch.table;
        if !options.audit || tables.is(table, |record| record.differs_from_relay) {
            return Ok(());
        }
        let Some(is_same) = writer.matches_stretch(&stretch).await? else { return Ok(()) };

        audited.add_checked(stretch.rows as usize);
        tables.update(table, |record| record.was_audited = true);
        if !is_same {
            tracing::error!(table, "the audit found rows that differ from the relay's; resyncing");
            audited.add_wrong(1);
            tables.update(table, Record::fail_audit_against_relay);
        }
        Ok(())
    }

    fn vouch(&self, at: SystemTime, ages: &Ages) {
        self.doubts.hear(&self.parts, at, ages);
    }

    fn wanted(&self) -> Vec<(String, Duration)> {
        self.doubts.wanted(&self.parts)
    }

    fn lacking(&self) -> Vec<Table> {
        let Parts { tables, directory, .. } = &*self.parts;
        let mut lacking = tables.catalog().tables();
        lacking.retain(|t| directory.is_replicated(&t.name) && !tables.is_followed(&t.name));
        lacking
    }

    async fn load(
        &self,
        table: &Table,
        epoch: Option<u64>,
        pages: BoxStream<'_, Result<Vec<Row>>>,
    ) -> Result<Box<dyn MirrorLoad>> {
        Ok(Box::new(Load::run(&self.parts, table, epoch, pages).await?))
    }

    fn fail(&self, table: &str, error: &Error) {
        let failure = Failure { error: error.clone(), at: Instant::now() };
        self.parts.tables.update(table, |record| record.failure = Some(failure));
        self.parts.tables.check_ready();
    }

    async fn take_office(&self, place: LogPlace, continues: Option<Waypoint>) -> Result<Term> {
        self.doubts.clear();
        Relay::take_office(&self.parts, &self.start_term, place, continues).await
    }
}

/// Does for a member what the flows of a term do on their way.
pub(crate) async fn keep_house(parts: Arc<Parts>) {
    let Parts { progress, tables, writer, .. } = &*parts;
    let checkpoints = async {
        let mut stored = None;
        loop {
            tokio::time::sleep(CHECKPOINT_EVERY).await;
            let point = progress.point();
            if progress.is_mirroring() && point != stored {
                match writer.checkpoint().await {
                    Ok(_) => stored = point,
                    Err(error) => tracing::debug!(%error, "cannot store the place in the log"),
                }
            }
        }
    };
    let reviews = async {
        loop {
            tokio::time::sleep(TICK).await;
            // These were asked of a term that has ended.
            if progress.is_mirroring() {
                let ended = ErrorKind::Busy.because("it is no longer the relay; try again");
                tables.reviews.answer(tables.reviews.begin(), Err(ended));
            }
        }
    };
    tokio::join!(checkpoints, reviews, keep_indexes(&parts));
}

/// Builds and drops indexes as the catalog has them.
async fn keep_indexes(parts: &Parts) {
    let Parts { progress, tables, writer, replica, .. } = parts;
    let mut seen = None;
    loop {
        tokio::time::sleep(TICK).await;
        let both = (tables.catalog(), replica.catalog());
        let is_same = |(a, b): &(_, _)| Arc::ptr_eq(a, &both.0) && Arc::ptr_eq(b, &both.1);
        if !progress.is_mirroring() || seen.as_ref().is_some_and(is_same) {
            continue;
        }

        let (catalog, copies) = &*seen.insert(both);
        for table in catalog.tables() {
            let differs = |copy: &Table| *copy != table && tables.is_up_to_date(copy);
            let is_idle = |record: &Record| record.is_followed() && record.work == Work::None;
            if !(copies.get(&table.name).is_some_and(differs) && tables.is(&table.name, is_idle)) {
                continue;
            }
            match writer.alter(table.clone()).await {
                Err(error) if error.kind() != ErrorKind::SchemaChanged => {
                    tracing::error!(table = table.name, %error, "cannot build the table's indexes");
                }
                _ => {}
            }
        }
    }
}
