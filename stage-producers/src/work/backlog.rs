use super::entrance::{Arrivals, Entrance, Entry};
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
use tokio::sync::{Notify, TryAcquireError};

/// A snapshot of a [`WorkQueue`](crate::WorkQueue).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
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

/// The jobs of a work queue that have not finished, and what holds them back.
pub(super) struct Backlog<T, R> {
    /// The workers' side. It is locked before the entrance.
    state: Mutex<State<T, R>>,
    pub(super) entrance: Entrance<T, R>,
    workers: usize,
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
}

impl<T, R> State<T, R> {
    /// Until this is done, `waiting` lacks the newest jobs.
    fn collect(&mut self, arrivals: &mut Arrivals<T, R>) {
        if self.waiting.is_empty() {
            mem::swap(&mut self.waiting, &mut arrivals.entries);
        } else {
            self.waiting.append(&mut arrivals.entries);
        }
    }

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
        if !state.is_idle() {
            return;
        }
        let mut arrivals = self.0.entrance.lock();
        state.collect(&mut arrivals);
        if state.is_idle() {
            let feed = if state.detached { arrivals.feed.take() } else { None };
            drop((arrivals, state));
            feed.into_iter().for_each(Waker::wake);
            self.0.idle.notify_waiters();
        }
    }
}

impl<T, R> Backlog<T, R> {
    pub(super) fn new(workers: usize, capacity: usize, limiters: [RateLimiter; 2]) -> Self {
        let (waiting, overdrawn, freed, running) = Default::default();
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
        };
        Self {
            state: Mutex::new(state),
            entrance: Entrance::new(capacity),
            workers,
            room_step: (capacity / 128).clamp(1, 64),
            limiters,
            changed: Notify::new(),
            idle: Notify::new(),
        }
    }

    pub(super) fn read<V>(&self, look: impl FnOnce(&State<T, R>) -> V) -> V {
        let mut state = self.state.lock();
        state.collect(&mut self.entrance.lock());
        look(&state)
    }

    /// Changes the state, and has the pool and all who wait look at it again.
    pub(super) fn update<V>(&self, change: impl FnOnce(&mut State<T, R>) -> V) -> V {
        let (mut state, mut arrivals) = (self.state.lock(), self.entrance.lock());
        state.collect(&mut arrivals);
        let (result, feed) = (change(&mut state), arrivals.feed.take());
        if state.closed {
            self.entrance.room.close();
        }
        drop((arrivals, state));
        feed.into_iter().for_each(Waker::wake);
        self.changed.notify_waiters();
        self.idle.notify_waiters();
        result
    }

    pub(super) async fn wait_idle(&self) {
        self.wait(&self.idle, State::is_idle).await;
    }

    /// A blocking job can outlast the queue's task, if that is dropped with its runtime.
    pub(super) async fn wait_ended(&self) {
        self.wait(&self.idle, |state| state.ended && state.is_idle()).await;
    }

    /// Waits for a state that only `update` brings about.
    pub(super) async fn wait_until(&self, done: fn(&State<T, R>) -> bool) {
        self.wait(&self.changed, done).await;
    }

    async fn wait(&self, notify: &Notify, done: fn(&State<T, R>) -> bool) {
        loop {
            let changed = notify.notified();
            if self.read(done) {
                return;
            }
            changed.await;
        }
    }

    /// False if the queue is full. A closed one has room, and refuses the job itself.
    pub(super) fn try_take_room(&self) -> bool {
        let take = || {
            self.entrance.room.try_acquire().map(|room| room.forget())
                != Err(TryAcquireError::NoPermits)
        };
        take() || {
            let freed = mem::take(&mut self.state.lock().freed);
            self.entrance.room.add_permits(freed);
            take()
        }
    }

    pub(super) fn force_room(&self) {
        if !self.try_take_room() {
            self.state.lock().overdrawn += 1;
        }
    }

    pub(super) async fn take_room(&self) {
        tokio::task::coop::consume_budget().await;
        if !self.try_take_room()
            && let Ok(room) = self.entrance.room.acquire().await
        {
            room.forget();
        }
    }

    pub(super) fn info(&self) -> Info {
        self.read(|state| Info {
            status: match state {
                State { ended: true, .. } => Status::Finished,
                State { closed: true, .. } => Status::Draining,
                State { paused: true, detached: false, .. } => Status::Paused,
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
        let paused = state.paused && !finishing;
        if state.waiting.is_empty() || paused {
            let mut arrivals = self.entrance.lock();
            state.collect(&mut arrivals);
            if state.waiting.is_empty() || paused {
                *permit = None;
                if state.closed || state.detached && state.is_idle() {
                    state.closed = true;
                    self.entrance.room.close();
                    return Poll::Ready(None);
                }
                arrivals.feed.get_or_insert_with(|| cx.waker().clone());
                return Poll::Pending;
            }
        }
        while let Some(limiter) = self.limiters.iter().find(|limiter| limiter.available() == 0) {
            self.entrance.lock().feed.get_or_insert_with(|| cx.waker().clone());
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
        self.entrance.room.add_permits(freed);
        Poll::Ready(entry.map(|entry| (entry, Busy(self.clone()))))
    }
}
