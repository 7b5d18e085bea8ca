//! What background work takes from its surroundings: tasks, the time of day, and chance.
//!
//! The layers ask for these here and nowhere else, so that a simulation can stand in for them all.

use std::time::SystemTime;

use tokio::runtime::Handle;

/// The time of day.
pub fn now() -> SystemTime {
    #[cfg(feature = "simulation")]
    if let Some(host) = simulation::host() {
        return host.now();
    }
    SystemTime::now()
}

/// A random number.
pub fn random() -> u64 {
    #[cfg(feature = "simulation")]
    if let Some(host) = simulation::host() {
        return host.random();
    }
    rand::random()
}

/// Runs `task` in the background.
pub fn spawn(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(feature = "simulation")]
    if let Some(host) = simulation::host() {
        return host.spawn(Box::pin(task));
    }
    runtime.spawn(task);
}

/// Whether all work must stay on this thread.
pub(crate) fn is_simulated() -> bool {
    #[cfg(feature = "simulation")]
    if simulation::host().is_some() {
        return true;
    }
    false
}

/// Standing in for the host, on one thread.
#[cfg(feature = "simulation")]
pub mod simulation {
    use std::cell::RefCell;
    use std::rc::Rc;
    use std::time::SystemTime;

    use futures::future::BoxFuture;

    /// A simulated host.
    pub trait Host {
        /// The time of day.
        fn now(&self) -> SystemTime;

        /// A random number.
        fn random(&self) -> u64;

        /// Runs `task` in the background.
        fn spawn(&self, task: BoxFuture<'static, ()>);
    }

    thread_local! {
        static HOST: RefCell<Option<Rc<dyn Host>>> = const { RefCell::new(None) };
    }

    /// Has `host` serve this thread, or with `None` the real one again.
    pub fn install(host: Option<Rc<dyn Host>>) {
        HOST.set(host);
    }

    pub(super) fn host() -> Option<Rc<dyn Host>> {
        // A thread that is ending may drop futures after its locals.
        HOST.try_with(|host| host.borrow().clone()).ok().flatten()
    }
}
