use super::job::Reply;
use crate::PushError;
use futures::{FutureExt, Stream, future::BoxFuture, stream};
use parking_lot::Mutex;
use serde::Serialize;
use stage_core::{RateLimiter, Status};
use std::{
    collections::VecDeque,
    mem,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};
use tokio::sync::{Notify, Semaphore, TryAcquireError};

/// A snapshot of a [`WorkQueue`](crate::WorkQueue).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// Running, paused, draining or finished.
    pub status: Status,
    /// Jobs that wait to start.
    pub queued: usize,
    /// Workers that have no job.
    pub available: usize,
    /// All the workers.
    pub workers: usize,
}

pub(super) struct Entry<T, R> {
    pub(super) item: T,
    /// A [`Job`](super::Job) holds its own.
    pub(super) reply: Option<Reply<R>>,
}

/// The jobs of a work queue that have not finished, and what holds them back.
pub(super) struct Backlog<T, R> {
    state: Mutex<State<T, R>>,
    /// Held while a job is added and while the queue is closed, so that a job can be allocated
    /// without keeping the workers from the state.
    entrance: Mutex<()>,
    workers: usize,
    room: Semaphore,
    /// Pushers that wait on a long queue are woken for this much room at a time, not for each job.
    room_step: usize,
    /// The `interval`, and the general limit.
    pub(super) limiters: [RateLimiter; 2],
    /// Notified by `update`. `idle` is too, and also when the last job ends.
    changed: Notify,
    idle: Notify,
}

pub(super) struct State<T, R> {
    pub(super) waiting: VecDeque<Entry<T, R>>,
    /// How many jobs were let in beyond the capacity, and so give no room back.
    overdrawn: usize,
    /// Room that the semaphore has not been told of.
    freed: usize,
    running: usize,
    pub(super) paused: bool,
    pub(super) closed: bool,
    /// Only the jobs themselves can add more.
    pub(super) detached: bool,
    /// The running jobs are to be cancelled.
    pub(super) cancelled: bool,
    pub(super) ended: bool,
    feed: Option<Waker>,
}

impl<T, R> State<T, R> {
    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.running == 0
    }
}

type Started<T, R> = (Entry<T, R>, Busy<T, R>);

/// Counts as a running job until dropped.
pub(super) struct Busy<T, R>(pub(super) Arc<Backlog<T, R>>);

impl<T, R> Drop for Busy<T, R> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.running -= 1;
        if state.is_idle() {
            let feed = if state.detached { state.feed.take() } else { None };
            drop(state);
            feed.into_iter().for_each(Waker::wake);
            self.0.idle.notify_waiters();
        }
    }
}

impl<T, R> Backlog<T, R> {
    pub(super) fn new(workers: usize, capacity: usize, limiters: [RateLimiter; 2]) -> Self {
        let (waiting, overdrawn, freed, running, feed) = Default::default();
        let [paused, closed, detached, cancelled, ended] = [false; 5];
        let state = State {
            waiting,
            overdrawn,
            freed,
            running,
            paused,
            closed,
            detached,
            cancelled,
            ended,
            feed,
        };
        let room = Semaphore::new(capacity.min(Semaphore::MAX_PERMITS));
        Self {
            state: Mutex::new(state),
            entrance: Mutex::new(()),
            workers,
            room,
            room_step: (capacity / 128).clamp(1, 64),
            limiters,
            changed: Notify::new(),
            idle: Notify::new(),
        }
    }

    pub(super) fn read<V>(&self, look: impl FnOnce(&State<T, R>) -> V) -> V {
        look(&self.state.lock())
    }

    /// Changes the state, and has the pool and all who wait look at it again.
    pub(super) fn update<V>(&self, change: impl FnOnce(&mut State<T, R>) -> V) -> V {
        let (entrance, mut state) = (self.entrance.lock(), self.state.lock());
        let (result, feed, closed) = (change(&mut state), state.feed.take(), state.closed);
        drop(state);
        if closed {
            self.room.close();
        }
        drop(entrance);
        feed.into_iter().for_each(Waker::wake);
        self.changed.notify_waiters();
        self.idle.notify_waiters();
        result
    }

    pub(super) async fn wait_idle(&self) {
        self.wait(&self.idle, State::is_idle).await;
    }

    /// Waits for a state that only `update` brings about.
    pub(super) async fn wait_until(&self, done: fn(&State<T, R>) -> bool) {
        self.wait(&self.changed, done).await;
    }

    async fn wait(&self, bell: &Notify, done: fn(&State<T, R>) -> bool) {
        loop {
            let changed = bell.notified();
            if self.read(done) {
                return;
            }
            changed.await;
        }
    }

    /// False if the queue is full. A closed one has room, and refuses the job itself.
    pub(super) fn try_take_room(&self) -> bool {
        let take =
            || self.room.try_acquire().map(|room| room.forget()) != Err(TryAcquireError::NoPermits);
        take() || {
            let freed = mem::take(&mut self.state.lock().freed);
            self.room.add_permits(freed);
            take()
        }
    }

    pub(super) async fn take_room(&self) {
        tokio::task::coop::consume_budget().await;
        if !self.try_take_room()
            && let Ok(room) = self.room.acquire().await
        {
            room.forget();
        }
    }

    /// Adds the job that `make` turns `work` into. `has_room` says that the caller took a permit.
    pub(super) fn add<W, H>(
        &self,
        work: W,
        has_room: bool,
        make: impl FnOnce(W) -> (Entry<T, R>, H),
    ) -> Result<H, PushError<W>> {
        let entrance = self.entrance.lock();
        if self.room.is_closed() {
            return Err(PushError::Closed(work));
        }
        let (entry, handle) = make(work);
        let mut state = self.state.lock();
        state.waiting.push_back(entry);
        state.overdrawn += usize::from(!has_room);
        let feed = state.feed.take();
        drop((state, entrance));
        feed.into_iter().for_each(Waker::wake);
        Ok(handle)
    }

    pub(super) fn info(&self) -> Info {
        self.read(|state| Info {
            status: match state {
                State { ended: true, .. } => Status::Finished,
                State { closed: true, .. } => Status::Draining,
                State { paused: true, .. } => Status::Paused,
                _ => Status::Running,
            },
            queued: state.waiting.len(),
            available: self.workers - state.running,
            workers: self.workers,
        })
    }

    /// The jobs as they may start. The pool polls it only while a worker is free.
    pub(super) fn feed(self: Arc<Self>) -> impl Stream<Item = Started<T, R>> {
        let mut permit = None;
        stream::poll_fn(move |cx| self.poll_next(cx, &mut permit))
    }

    fn poll_next(
        self: &Arc<Self>,
        cx: &mut Context<'_>,
        permit: &mut Option<BoxFuture<'static, ()>>,
    ) -> Poll<Option<Started<T, R>>> {
        let mut state = self.state.lock();
        let finishing = state.closed || state.detached;
        if state.waiting.is_empty() || state.paused && !finishing {
            *permit = None;
            if state.closed || state.detached && state.is_idle() {
                state.closed = true;
                self.room.close();
                return Poll::Ready(None);
            }
            state.feed.get_or_insert_with(|| cx.waker().clone());
            return Poll::Pending;
        }
        while let Some(limiter) = self.limiters.iter().find(|limiter| limiter.available() == 0) {
            state.feed.get_or_insert_with(|| cx.waker().clone());
            let limiter = limiter.clone();
            let wait = permit.get_or_insert_with(|| async move { limiter.ready().await }.boxed());
            ready!(wait.poll_unpin(cx));
            *permit = None;
        }
        *permit = None;
        for limiter in &self.limiters {
            limiter.try_acquire(1);
        }
        state.running += 1;
        let (entry, overdrawn) = (state.waiting.pop_front(), state.overdrawn > 0);
        state.overdrawn -= usize::from(overdrawn);
        state.freed += usize::from(!overdrawn);
        let freed = if state.freed >= self.room_step || state.waiting.is_empty() {
            mem::take(&mut state.freed)
        } else {
            0
        };
        drop(state);
        self.room.add_permits(freed);
        Poll::Ready(entry.map(|entry| (entry, Busy(self.clone()))))
    }
}
