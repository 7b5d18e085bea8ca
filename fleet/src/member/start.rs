//! Finding where to read the log, or that there is nothing to read.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use nearcopy_core::backend::{LogPlace, LogPoint, Mirror, random};
use nearcopy_core::{ErrorKind, Result};
use tokio::time::Instant;

use super::apply::Applier;
use super::errands::Errands;
use super::session::Session;
use super::vacancy::{DEFERENCE, LEASE, Vacancy, deference_for_master, is_candidate};
use super::{beat, loader};
use crate::broker::{LogState, Stop, Unanswered, unavailable};
use crate::format::{self, Charter, Directory, Header};
use crate::seat::Seat;

const LOOK_EVERY: Duration = Duration::from_millis(200);

pub(crate) struct Follower<'a> {
    seat: &'a Arc<Seat>,
    mirror: &'a Arc<dyn Mirror>,
    errands: &'a Errands,
    /// Places from which the log was found to lead into another history.
    dead_ends: Vec<LogPlace>,
}

/// What the broker has of the fleet.
struct Survey {
    log: LogState,
    directory: Option<Arc<Directory>>,
}

impl<'a> Follower<'a> {
    pub(crate) fn new(
        seat: &'a Arc<Seat>,
        mirror: &'a Arc<dyn Mirror>,
        errands: &'a Errands,
    ) -> Self {
        Self { seat, mirror, errands, dead_ends: Vec::new() }
    }

    /// Follows the log until this member should be the relay, or must look again where to start.
    pub(crate) async fn follow(&mut self) -> Result<Option<Vacancy>> {
        // The sender lives as long as the seat.
        drop(self.seat.sighting.subscribe().wait_for(|sighting| sighting.is_tried).await);

        let log = self.seat.broker.log_state().await?.unwrap_or_default();
        let mut still = (log.last, Instant::now());
        loop {
            let survey = self.survey().await?;
            let is_written = survey.log.last != still.0;
            if is_written {
                still = (survey.log.last, Instant::now());
            }

            if let Some(start) = self.choose_start(&survey, is_written).await? {
                return self.read_from(start, survey.log.last).await;
            }
            if self.may_found(&survey, still.1.elapsed()).await? {
                return Ok(Some(Vacancy::for_new_history(survey.log.last)));
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    async fn survey(&self) -> Result<Survey> {
        let broker = &self.seat.broker;
        let Some(log) = broker.log_state().await? else {
            return Ok(Survey { log: LogState::default(), directory: None });
        };
        let directory = match broker.directory().await {
            Err(error) if error.kind() == ErrorKind::Internal => {
                self.seat.report(Some(&error));
                None
            }
            directory => directory?,
        };
        // The directory may be the later of the two.
        let last = directory.as_ref().map_or(0, |it| it.point.place.sequence).max(log.last);
        Ok(Survey { log: LogState { last, ..log }, directory: directory.map(Arc::new) })
    }

    /// Where the copy can take up the log, once it has been made ready for that.
    async fn choose_start(&self, survey: &Survey, is_written: bool) -> Result<Option<LogPoint>> {
        let is_open =
            |place: LogPlace| survey.log.reaches_back_to(place) && !self.dead_ends.contains(&place);
        let Some(directory) = survey.directory.as_ref().filter(|it| is_open(it.point.place)) else {
            return Ok(None);
        };
        // Its catalog is taken only with its history: an older one would remove tables.
        let adopt = || async {
            self.seat.adopt(Some(directory.clone())).await?;
            self.seat.adopt(None).await
        };

        let own = self.mirror.point();
        let descends = own.as_ref().is_some_and(|own| directory.descends_from(own.place));
        if let Some(own) = own.as_ref().filter(|own| is_open(own.place))
            && (descends || own.place.sequence > directory.point.place.sequence)
            && self.is_in_log(own.place).await?
        {
            adopt().await?;
            return Ok(Some(own.clone()));
        }

        // A copy that has more than the log is given up only for a relay. With none, it is the best.
        let has_copy = own.is_some();
        if has_copy && !descends && !is_written {
            self.seat.admit(&directory.charter, None)?;
            return Ok(None);
        }
        if has_copy {
            let cause = if descends {
                "is further behind than the log goes back"
            } else {
                "is not in the log's history"
            };
            tracing::warn!("this member {cause}; loading its tables again");
        }
        adopt().await?;
        self.mirror.jump(&directory.point, !descends).await?;
        Ok(Some(directory.point.clone()))
    }

    /// Whether the message at `place` is not another's, if the log still has it.
    async fn is_in_log(&self, place: LogPlace) -> Result<bool> {
        let Some(message) = self.seat.broker.message(place.sequence).await? else {
            return Ok(true);
        };
        Ok(Header::split(&message).is_ok_and(|(header, _)| header.place() == place))
    }

    async fn read_from(&mut self, start: LogPoint, end: u64) -> Result<Option<Vacancy>> {
        let session = Session::new(self.seat, self.mirror, self.errands, end);
        let stop = match run(&session, start).await {
            Ok(vacancy) => return Ok(Some(vacancy)),
            Err(stop) => stop,
        };

        if let Stop::Broken = stop {
            let adopted = self.seat.adopted().map(|adopted| adopted.directory.point.place);
            let passed = adopted.filter(|place| place.sequence <= session.last_read().sequence);
            self.dead_ends =
                Vec::from_iter(passed.into_iter().chain(self.mirror.point().map(|own| own.place)));
        }
        Err(stop.into())
    }

    /// Whether this member should start another history, in a log that has been `still` for so long.
    async fn may_found(&self, survey: &Survey, still: Duration) -> Result<bool> {
        let Self { seat, mirror, .. } = self;
        if seat.charter().is_none() {
            self.learn_charter().await?;
        }
        if let Some(charter) = seat.charter() {
            seat.admit(&charter, None)?;
        }

        let is_deserted = self.ask_for_directory(survey.log.last).await?;
        let lease = match survey.log.last {
            0 => Duration::ZERO,
            _ if is_deserted => LOOK_EVERY,
            _ => LEASE,
        };
        let is_newcomer = mirror.point().is_none() && seat.charter().is_some();
        let deference = match survey.directory {
            // Others may be able to go on with its history, which costs nobody a new copy.
            Some(_) => 2 * DEFERENCE,
            None if is_newcomer => DEFERENCE,
            None => Duration::ZERO,
        };
        let deference = deference + deference_for_master(seat);
        let jitter = LOOK_EVERY.mul_f64((random() % 100) as f64 / 50.0)
            * u32::from(seat.charter().is_some());

        // A first relay must know which database the fleet is of.
        let knows_master = seat.charter().is_some() || seat.sighting.borrow().identity.is_some();
        let is_candidate = is_candidate(seat, mirror.as_ref()) && knows_master;
        if is_candidate && still >= lease + deference + jitter {
            return Ok(true);
        }

        if !is_candidate || still > LEASE {
            let waiting = unavailable(match knows_master {
                true => "the fleet has no relay, and this member may not be one",
                false => "the fleet has no relay, and a first one needs the master",
            });
            mirror.detach(&waiting).await;
            seat.report(Some(&waiting));
        }
        Ok(false)
    }

    /// Asks the writer of the last message, and tells whether that is gone. Fails if it has a newer
    /// format.
    async fn ask_for_directory(&self, last: u64) -> Result<bool> {
        let broker = &self.seat.broker;
        if last == 0 {
            return Ok(true);
        }
        let Some(message) = broker.message(last).await? else { return Ok(true) };
        let header = match Header::split(&message) {
            Ok((header, _)) => header,
            Err(error) if error.kind() == ErrorKind::Forbidden => return Err(error),
            Err(_) => return Ok(false),
        };
        let asked = broker.ask(header.term, &format::Ask::Directory, LOOK_EVERY).await;
        Ok(matches!(asked, Err(Unanswered::Nobody)))
    }

    /// Members that outlived the log still know what the fleet carries.
    async fn learn_charter(&self) -> Result<()> {
        let answer = match self.seat.broker.ask_members().await {
            Err(Unanswered::Nobody) => return Ok(()),
            answer => answer?,
        };
        let json: String = format::decode(&answer)?;
        let charter: Option<Charter> = serde_json::from_str(&json).map_err(format::damaged)?;
        match charter {
            Some(charter) => self.seat.join(&charter, None).await,
            None => Ok(()),
        }
    }
}

/// Reads the log from `start` until it cannot, or until this member should be the relay.
async fn run(session: &Session<'_>, start: LogPoint) -> Result<Vacancy, Stop> {
    session.read.lock().point = start.clone();
    session.seat.view.send_modify(|view| view.applied = Some(start.place));
    let groups = session.seat.broker.read(start.place, session.silence.clone());

    let never = |stop: Result<Infallible, Stop>| stop.map(|never| match never {});
    let ended = tokio::select! {
        stop = Applier::new(session, start).run(groups) => never(stop),
        stop = beat::keep_in_touch(session) => never(stop.map_err(Stop::Failed)),
        never = loader::keep_loading(session) => match never {},
        vacancy = session.await_vacancy() => Ok(vacancy),
    };

    session.mirror.detach(&unavailable("the fleet has no relay")).await;
    session.seat.view.send_modify(|view| {
        view.applied = None;
        view.attached_to = None;
    });
    ended
}
