use super::job::Reply;
use crate::PushError;
use parking_lot::{Mutex, MutexGuard};
use std::{collections::VecDeque, task::Waker};
use tokio::sync::Semaphore;

pub(super) struct Entry<T, R> {
    pub(super) item: T,
    /// A [`Job`](super::Job) holds its own.
    pub(super) reply: Option<Reply<R>>,
}

/// The pushers' side of a work queue. Workers come here only once they have run out of jobs, and
/// then take all, so the two sides seldom share a lock or a cache line.
#[repr(align(128))]
pub(super) struct Entrance<T, R> {
    arrivals: Mutex<Arrivals<T, R>>,
    /// Closed with the queue, under the lock of `arrivals`.
    pub(super) room: Semaphore,
}

pub(super) struct Arrivals<T, R> {
    pub(super) entries: VecDeque<Entry<T, R>>,
    /// Wakes the pool.
    pub(super) feed: Option<Waker>,
}

impl<T, R> Entrance<T, R> {
    pub(super) fn new(capacity: usize) -> Self {
        let arrivals = Mutex::new(Arrivals { entries: VecDeque::new(), feed: None });
        Self { arrivals, room: Semaphore::new(capacity.min(Semaphore::MAX_PERMITS)) }
    }

    /// Nothing is added while this is held.
    pub(super) fn lock(&self) -> MutexGuard<'_, Arrivals<T, R>> {
        self.arrivals.lock()
    }

    /// Adds the job that `make` turns `work` into. The caller has taken room for it.
    pub(super) fn add<W, H>(
        &self,
        work: W,
        make: impl FnOnce(W) -> (Entry<T, R>, H),
    ) -> Result<H, PushError<W>> {
        let mut arrivals = self.lock();
        if self.room.is_closed() {
            return Err(PushError::Closed(work));
        }
        let (entry, handle) = make(work);
        arrivals.entries.push_back(entry);
        let feed = arrivals.feed.take();
        drop(arrivals);
        feed.into_iter().for_each(Waker::wake);
        Ok(handle)
    }
}
