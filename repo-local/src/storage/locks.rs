//! Keeping the calls that change one copy in turn, while those on other copies go on.
//!
//! A call gets all its tables at once and holds none while it waits, so there is no deadlock. Calls
//! go in the order of their coming, so none starves. The one exception keeps a wait from spreading:
//!
//! ```text
//! huge batch on A     holds A ------------------------------------|
//! batch on A and B         waits for A ...........................| goes
//! batch on B                    goes ahead of it, or it too would be waiting for A
//! ```

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct TableLocks {
    queue: Mutex<Queue>,
    changed: Condvar,
}

/// The calls that hold tables or wait for them, oldest first.
#[derive(Default)]
struct Queue {
    requests: Vec<Request>,
    next_number: u64,
}

struct Request {
    number: u64,
    tables: Vec<String>,
    status: Status,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Waiting,
    Held,
    HeldForLong,
}

/// The right to change some copies, until it is dropped. It is never held across an await.
pub(crate) struct TableLock<'a> {
    locks: &'a TableLocks,
    number: u64,
}

impl TableLocks {
    /// Blocks until all of `tables` are free. With none, it never waits.
    pub(crate) fn lock(&self, tables: Vec<String>) -> TableLock<'_> {
        let mut queue = self.queue.lock();
        let number = queue.join(tables);
        while !queue.grant(number) {
            self.changed.wait(&mut queue);
        }
        TableLock { locks: self, number }
    }

    pub(crate) fn try_lock(&self, tables: Vec<String>) -> Option<TableLock<'_>> {
        let mut queue = self.queue.lock();
        let number = queue.join(tables);
        if !queue.grant(number) {
            queue.requests.pop();
            return None;
        }
        Some(TableLock { locks: self, number })
    }

    #[cfg(test)]
    pub(crate) fn waiting(&self) -> usize {
        self.queue.lock().requests.iter().filter(|other| other.status == Status::Waiting).count()
    }
}

impl TableLock<'_> {
    /// Says that long work follows, so that nobody queues behind those who wait for it.
    pub(crate) fn expect_long_work(&self) {
        self.locks.queue.lock().set(self.number, Status::HeldForLong);
        self.locks.changed.notify_all();
    }
}

impl Drop for TableLock<'_> {
    fn drop(&mut self) {
        self.locks.queue.lock().requests.retain(|request| request.number != self.number);
        self.locks.changed.notify_all();
    }
}

impl Queue {
    fn join(&mut self, tables: Vec<String>) -> u64 {
        let number = self.next_number;
        self.next_number += 1;
        self.requests.push(Request { number, tables, status: Status::Waiting });
        number
    }

    /// Gives a waiting request its tables, if it is its turn.
    fn grant(&mut self, number: u64) -> bool {
        let mut own = self.requests.iter().filter(|request| request.number == number);
        let is_due = own.all(|request| !self.must_wait(request));
        if is_due {
            self.set(number, Status::Held);
        }
        is_due
    }

    fn must_wait(&self, request: &Request) -> bool {
        let mut rivals = self.requests.iter().filter(|other| other.overlaps(request));
        rivals.any(|rival| match rival.status {
            Status::Held | Status::HeldForLong => true,
            Status::Waiting => rival.number < request.number && !self.waits_for_long_work(rival),
        })
    }

    fn waits_for_long_work(&self, request: &Request) -> bool {
        let mut long = self.requests.iter().filter(|other| other.status == Status::HeldForLong);
        long.any(|holder| holder.overlaps(request))
    }

    fn set(&mut self, number: u64, status: Status) {
        if let Some(request) = self.requests.iter_mut().find(|request| request.number == number) {
            request.status = status;
        }
    }
}

impl Request {
    fn overlaps(&self, other: &Self) -> bool {
        self.tables.iter().any(|table| other.tables.contains(table))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiting_call_keeps_its_place_unless_it_waits_for_long_work() {
        let mut queue = Queue::default();
        let first = queue.join(vec!["a".into()]);
        let both = queue.join(vec!["a".into(), "b".into()]);
        let last = queue.join(vec!["b".into()]);
        assert!(queue.grant(first));
        assert!(!queue.grant(both));
        assert!(!queue.grant(last));

        queue.set(first, Status::HeldForLong);
        assert!(!queue.grant(both));
        assert!(queue.grant(last));
    }
}
