//! Runs tasks on one thread and a virtual clock, in an order that the seed decides.
//!
//! Tokio supplies only the timers. Its own scheduler would not do: the order in which it wakes the
//! waiters of a channel is random, and it has no way to end one process's tasks.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use futures::task::AtomicWaker;
use nearcopy_core::backend::simulation::{self, Host};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::oneshot;
use tokio::time::Instant;

/// The time of day at which each run begins.
const DAWN: Duration = Duration::from_secs(1_800_000_000);
/// More polls than this at one instant mean that some task spins.
const MAX_POLLS_AT_ONCE: u32 = 200_000;

/// Whom a task works for. The tasks that it spawns inherit this.
#[derive(Clone, Copy, Default)]
pub(crate) struct Owner {
    /// The run of nearcopy that it dies with; 0 for the world outside.
    pub(crate) process: u32,
    /// The client's operation that it is part of; 0 for background work.
    pub(crate) operation: u32,
}

struct Task {
    future: BoxFuture<'static, ()>,
    owner: Owner,
    waker: Waker,
}

#[derive(Default)]
struct ReadyQueue {
    tasks: Mutex<BTreeSet<u64>>,
    executor: AtomicWaker,
}

struct TaskWaker {
    task: u64,
    ready: Arc<ReadyQueue>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.ready.tasks.lock().insert(self.task);
        self.ready.executor.wake();
    }
}

struct Executor {
    began: Instant,
    random: RefCell<StdRng>,
    tasks: RefCell<BTreeMap<u64, Task>>,
    last_task: Cell<u64>,
    ready: Arc<ReadyQueue>,
    current: Cell<Owner>,
    killed: RefCell<BTreeSet<u32>>,
}

thread_local! {
    static EXECUTOR: RefCell<Option<Rc<Executor>>> = const { RefCell::new(None) };
}

fn executor() -> Rc<Executor> {
    EXECUTOR.with_borrow(|executor| executor.clone().expect("a simulation is running"))
}

impl Host for Executor {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + DAWN + self.began.elapsed()
    }

    fn random(&self) -> u64 {
        self.random.borrow_mut().random()
    }

    fn spawn(&self, future: BoxFuture<'static, ()>) {
        self.add(self.current.get(), future);
    }
}

impl Executor {
    fn add(&self, owner: Owner, future: BoxFuture<'static, ()>) {
        if self.killed.borrow().contains(&owner.process) {
            return;
        }
        let task = self.last_task.get() + 1;
        self.last_task.set(task);

        let waker = Waker::from(Arc::new(TaskWaker { task, ready: self.ready.clone() }));
        waker.wake_by_ref();
        self.tasks.borrow_mut().insert(task, Task { future, owner, waker });
    }

    fn run_ready_tasks(&self) {
        for _ in 0..MAX_POLLS_AT_ONCE {
            let Some(id) = self.pick() else { return };
            let Some(mut task) = self.tasks.borrow_mut().remove(&id) else { continue };

            self.current.set(task.owner);
            if task.future.as_mut().poll(&mut Context::from_waker(&task.waker)).is_pending() {
                task.owner = self.current.get();
                self.tasks.borrow_mut().insert(id, task);
            }
        }
        panic!("a task spins, and time cannot pass");
    }

    fn pick(&self) -> Option<u64> {
        let mut ready = self.ready.tasks.lock();
        let place = match ready.len() {
            0 | 1 => 0,
            count => self.random.borrow_mut().random_range(0..count),
        };
        let id = *ready.iter().nth(place)?;
        ready.take(&id)
    }

    fn kill(&self, process: u32) {
        self.killed.borrow_mut().insert(process);
        let doomed: Vec<_> = (self.tasks.borrow_mut())
            .extract_if(.., |_, task| task.owner.process == process)
            .collect();

        // What their destructors spawn belongs to the dead process too.
        let killer = self.current.replace(Owner { process, operation: 0 });
        drop(doomed);
        self.current.set(killer);
    }
}

/// Runs `main` to its end, and then drops all other tasks.
pub(crate) fn run<T: Send + 'static>(
    seed: u64,
    main: impl Future<Output = T> + Send + 'static,
) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    let _entered = runtime.enter();

    let executor = Rc::new(Executor {
        began: Instant::now(),
        random: StdRng::seed_from_u64(seed).into(),
        tasks: RefCell::default(),
        last_task: Cell::default(),
        ready: Arc::default(),
        current: Cell::default(),
        killed: RefCell::default(),
    });
    EXECUTOR.set(Some(executor.clone()));
    simulation::install(Some(executor.clone()));

    let mut result = pin!(spawn_for(Owner::default(), main));
    let result = runtime.block_on(tokio::task::unconstrained(std::future::poll_fn(|context| {
        executor.ready.executor.register(context.waker());
        executor.run_ready_tasks();
        result.as_mut().poll(context)
    })));

    let owners: Vec<_> = executor.tasks.borrow().values().map(|task| task.owner).collect();
    owners.iter().rev().for_each(|owner| executor.kill(owner.process));
    simulation::install(None);
    EXECUTOR.set(None);
    result.expect("the main task ends")
}

/// Starts a task. Its result comes unless its process is killed first.
pub(crate) fn spawn_for<T: Send + 'static>(
    owner: Owner,
    task: impl Future<Output = T> + Send + 'static,
) -> oneshot::Receiver<T> {
    let (sender, result) = oneshot::channel();
    executor().add(owner, Box::pin(async move { drop(sender.send(task.await)) }));
    result
}

/// Ends every task of a process wherever it is, as `kill -9` does.
pub(crate) fn kill(process: u32) {
    executor().kill(process);
}

pub(crate) fn owner() -> Owner {
    executor().current.get()
}

/// Has the running task work for `operation` from now on.
pub(crate) fn begin_operation(operation: u32) {
    executor().current.set(Owner { operation, ..owner() });
}

/// The virtual time since the run began.
pub(crate) fn clock() -> Duration {
    executor().began.elapsed()
}

pub(crate) async fn sleep_millis(millis: u64) {
    if millis > 0 {
        tokio::time::sleep(Duration::from_millis(millis)).await;
    }
}

/// A random number from 0 up to `end`, which is left out.
pub(crate) fn below(end: u64) -> u64 {
    executor().random() % end
}

pub(crate) fn one_in(chances: u64) -> bool {
    below(chances) == 0
}

pub(crate) fn pick<T: Copy>(choices: &[T]) -> T {
    choices[below(choices.len() as u64) as usize]
}

/// Runs `work`, but drops it if it comes to wait for the `waits`-th time.
pub(crate) async fn drop_at_wait<T>(mut waits: u64, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    std::future::poll_fn(move |context| match work.as_mut().poll(context) {
        Poll::Ready(result) => Poll::Ready(Some(result)),
        Poll::Pending if waits == 0 => Poll::Ready(None),
        Poll::Pending => {
            waits -= 1;
            Poll::Pending
        }
    })
    .await
}
