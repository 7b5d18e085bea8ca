//! Taking the log's groups to the copy, in steps.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{FutureExt, StreamExt};
use nearcopy_core::backend::{Change, LogPoint, MirrorStep};
use nearcopy_core::capability::Position;
use nearcopy_core::{Key, Result};
use tokio::sync::MutexGuard;

use super::session::Session;
use crate::broker::{Group, Groups, Stop};
use crate::format::{Block, Directory, Record};

/// Groups that are ready share a step, up to this many bytes as the log has them.
const STEP_BYTES: usize = 256 << 10;
const GROUP_BYTES: usize = 64;

struct Open<'a> {
    _gate: MutexGuard<'a, ()>,
    step: Box<dyn MirrorStep>,
    bytes: usize,
}

pub(super) struct Applier<'a> {
    session: &'a Session<'a>,
    /// That of the last group that was read whole.
    point: LogPoint,
    /// This member's own term, and how far that had followed the master, until the copy takes a step.
    own: Option<(u64, Position)>,
    open: Option<Open<'a>>,
}

impl<'a> Applier<'a> {
    pub(super) fn new(session: &'a Session<'a>, start: LogPoint) -> Self {
        let own = session.mirror.relayed_up_to().map(|position| (start.place.term, position));
        Self { session, point: start, own, open: None }
    }

    pub(super) async fn run(mut self, mut groups: Groups) -> Result<Infallible, Stop> {
        loop {
            let has_room = self.open.as_ref().is_some_and(|open| open.bytes < STEP_BYTES);
            let ready = if has_room { groups.next().now_or_never() } else { None };
            let group = match ready {
                Some(Some(Ok(group))) => group,
                // What has been read is good, whatever comes after it.
                ended => {
                    self.session.silence.count(false);
                    self.commit().await?;
                    self.session.silence.count(true);
                    let next = match ended {
                        Some(ended) => ended,
                        None => groups.next().await,
                    };
                    next.ok_or(Stop::Gone)??
                }
            };
            self.take(group).await?;
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn take(&mut self, mut group: Group) -> Result<()> {
        let mut after = LogPoint { place: group.place, ..self.point.clone() };
        let mut has_news = false;
        while let Some(records) = group.next_records().await? {
            for record in records {
                has_news |= matches!(record, Record::Changes(_) | Record::Replaced { .. });
                self.take_record(record, &mut after).await?;
            }
        }
        self.step().await.bytes += group.bytes + GROUP_BYTES;

        // A relay's copy had each of its own changes before the log did, unless it lost power.
        let is_own = self.own.is_some_and(|(term, position)| {
            term == after.place.term && position >= after.waypoint.position
        });
        if after.waypoint.position < self.point.waypoint.position && !is_own {
            self.session.must_reattach.store(true, Relaxed);
        }

        let mut read = self.session.read.lock();
        read.has_unapplied |=
            !is_own && (has_news || after.standing.shortfalls != self.point.standing.shortfalls);
        if after.place.term != self.point.place.term {
            read.terms.push(after.place);
        }
        read.point = after.clone();
        self.point = after;
        Ok(())
    }

    async fn take_record(&mut self, record: Record<'static>, after: &mut LogPoint) -> Result<()> {
        let Session { seat, mirror, errands, .. } = self.session;
        match record {
            Record::Waypoint(waypoint) => after.waypoint = waypoint,
            Record::Standing(standing) => {
                self.step().await.step.pass(&standing);
                after.standing = standing;
            }
            Record::Changes(block) => {
                self.step().await;
                let changes = self.project(block).await?;
                self.step().await.step.add(changes).await?;
            }
            Record::Replaced { table, goes_back } => {
                self.commit().await?;
                // A load that has not read this far must not be put in place from now on.
                self.step().await;
                self.session.replaced.lock().insert(table.clone(), after.place.sequence);
                mirror.withdraw(&table, goes_back).await?;
                seat.view.send_modify(|view| {
                    view.snapshots.retain(|name, it| {
                        *name != table || it.place.sequence >= after.place.sequence
                    });
                });
            }
            Record::Restated { ask, block } => {
                let Some(repairs) = errands.repairs(ask) else { return Ok(()) };
                let changes = self.project(block).await?;
                self.restate(ask, changes, repairs).await?;
            }
            Record::Absent { ask, rows } => {
                let Some(repairs) = errands.repairs(ask) else { return Ok(()) };
                let adopted = seat.adopted();
                let removal = |(table, key): (String, Key)| {
                    Some(Change::Delete(
                        adopted.as_ref()?.projections.get(&table)?.table.clone(),
                        key,
                    ))
                };
                let removals = errands.rows(ask, &rows).into_iter().filter_map(removal).collect();
                self.restate(ask, removals, repairs).await?;
            }
            Record::Audit { shape, stretch } => {
                let adopted = seat.adopted();
                let projection = adopted.as_ref().and_then(|it| it.projections.get(&stretch.table));
                // A member that is catching up has better things to do.
                let is_comparable =
                    projection.is_some_and(|it| it.shape == shape && it.has_all_rows);
                if is_comparable && after.place.sequence > self.session.end && self.commit().await?
                {
                    mirror.audit(stretch).await?;
                }
            }
            Record::Directory(json) => {
                let known = seat.adopted().map(|adopted| adopted.directory.point.place);
                let directory = Directory::parse(&json, after.place)?;
                *after = directory.point.clone();
                if known.is_none_or(|known| known.sequence < after.place.sequence) {
                    self.commit().await?;
                    self.step().await;
                    seat.adopt(Some(Arc::new(directory))).await?;
                }
            }
        }
        Ok(())
    }

    async fn restate(&mut self, ask: u64, changes: Vec<Change>, repairs: bool) -> Result<()> {
        let differed = match self.commit().await? {
            true => Some(self.session.mirror.restate(changes, repairs).await?),
            false => None,
        };
        self.session.errands.found(ask, differed);
        Ok(())
    }

    /// The changes of `block` that concern this member. Rows of other columns end a table's mirroring.
    async fn project(&self, block: Block<'static>) -> Result<Vec<Change>> {
        let adopted = self.session.seat.adopted();
        match adopted.as_ref().and_then(|adopted| adopted.projections.get(&*block.table)) {
            Some(projection) if projection.shape == block.shape => {
                return projection.changes(block);
            }
            Some(_) => self.session.mirror.withdraw(&block.table, false).await?,
            None => {}
        }
        Ok(Vec::new())
    }

    async fn step(&mut self) -> &mut Open<'a> {
        let open = match self.open.take() {
            Some(open) => open,
            None => Open {
                _gate: self.session.gate.lock().await,
                step: self.session.mirror.begin(),
                bytes: 0,
            },
        };
        self.open.insert(open)
    }

    /// Whether the copy has all the groups that were read. It cannot while it is ahead of them.
    async fn commit(&mut self) -> Result<bool> {
        let Some(open) = &mut self.open else { return Ok(true) };
        if !open.step.commit(&self.point).await? {
            return Ok(false);
        }

        self.session.read.lock().has_unapplied = false;
        self.session.seat.view.send_modify(|view| view.applied = Some(self.point.place));
        self.own = None;
        self.open = None;
        Ok(true)
    }
}
