//! Running a list of writes in one transaction.

use std::borrow::Cow;
use std::time::Duration;

use tokio::time::Instant;

use super::{Verb, Write, Written};
use crate::{Error, ErrorKind, Result, Transaction, host};

/// Inserts are sent together from this many on, and at most this many at a time.
const FEWEST_TOGETHER: usize = 4;
const MOST_TOGETHER: usize = 1000;

/// How often a transaction that was a deadlock's victim is run again.
const RETRIES: u32 = 24;
/// For how long, if callers expect it to get through however many compete.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// For how long, if it is one plain write: MySQL ends a deadlock at once, and a long wait for a
/// lock is not to be repeated.
const SHORT_PATIENCE: Duration = Duration::from_secs(3);

/// The write of a list that failed.
pub struct Failure {
    /// Why.
    pub error: Error,
    /// The write as it was run, unless it did not get that far.
    pub write: Option<Box<Write>>,
    number: Option<usize>,
}

impl From<Failure> for Error {
    fn from(Failure { error, number, .. }: Failure) -> Self {
        match number {
            Some(number) => error.context(format_args!("operation {number}")),
            None => error,
        }
    }
}

/// Runs `writes` in their order, each with what it takes from the results of those before it.
pub async fn run_writes(
    transaction: &(impl Transaction + ?Sized),
    writes: &[Write],
) -> Result<Vec<Written>, Failure> {
    let mut results = Vec::with_capacity(writes.len());
    while results.len() < writes.len() {
        let failure = |error, write: Option<&Write>, number| Failure {
            error,
            write: write.cloned().map(Box::new),
            number: (writes.len() > 1).then_some(number),
        };

        let step = next_step(&writes[results.len()..], results.len());
        let bind = |(number, write): (usize, _)| {
            Write::bind(write, &results).map_err(|error| failure(error, None, number))
        };
        let step = (results.len()..).zip(step).map(bind).collect::<Result<Vec<_>, _>>()?;

        if step.len() >= FEWEST_TOGETHER {
            let inserts: Cow<'_, [Write]> =
                match step.iter().all(|it| matches!(it, Cow::Borrowed(_))) {
                    true => writes[results.len()..][..step.len()].into(),
                    false => step.iter().cloned().map(Cow::into_owned).collect(),
                };
            let together = transaction.write_together(&inserts).await;
            if let Some(written) = together.map_err(|error| failure(error, None, results.len()))? {
                results.extend(written);
                continue;
            }
        }
        for write in &step {
            let written = transaction.write(write).await;
            results.push(written.map_err(|error| failure(error, Some(write), results.len()))?);
        }
    }
    Ok(results)
}

/// The first of `rest`, with the inserts into its table that follow and need only `done` results.
fn next_step(rest: &[Write], done: usize) -> &[Write] {
    let belongs = |write: &&Write| {
        write.verb == Verb::Insert
            && write.table == rest[0].table
            && write.references().all(|number| number < done)
    };
    &rest[..rest.iter().take(MOST_TOGETHER).take_while(belongs).count().max(1)]
}

/// For how long `writes` are run again after a deadlock.
pub fn patience(writes: &[Write]) -> Duration {
    let competes = |write: &Write| write.verb == Verb::Upsert || !write.additions.is_empty();
    match writes {
        _ if writes.iter().any(competes) => PATIENCE,
        [_] => SHORT_PATIENCE,
        _ => Duration::ZERO,
    }
}

/// Runs a whole transaction, and again after a deadlock while its `patience` lasts.
pub async fn past_deadlocks<T, F>(patience: Duration, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let began = Instant::now();
    let mut retries = 0;
    loop {
        match attempt().await {
            Err(error)
                if error.kind() == ErrorKind::Busy
                    && retries < RETRIES
                    && began.elapsed() < patience =>
            {
                retries += 1;
                tokio::time::sleep(Duration::from_millis(host::random() % (2 << retries.min(6))))
                    .await;
            }
            result => return result,
        }
    }
}
