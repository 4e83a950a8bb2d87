//! Which workers are woken, and which messages each gets.

use super::Queue;
use crate::engine::{
    link::Wakers,
    policy::{Gate, Permit},
    step::{
        item::Item,
        report::{Inspection, Turn, WorkerReport},
        state::{QueueState, Watchdog, WatchedRun},
        timing::{OVERDUE, WATCH_INTERVAL, stride},
    },
};
use std::{mem, task::Waker, time::Instant};

/// With this many busy, workers pass their messages on together.
const MANY_WORKERS: usize = 16;

impl<I: Item, U: Send + 'static> Queue<I, U> {
    /// Sees to it that no ready message waits beside an idle worker.
    #[inline]
    pub(super) fn call_workers(&self, state: &mut QueueState<I, U>, wakers: &mut Wakers) {
        state.workers.schedule(state.workers.free().min(self.startable_runs(state)), wakers);
        if !state.is_watched() && self.needs_watchdog(state) {
            state.call_watchdog(wakers);
        }
        if state.workers.has_unspawned() {
            wakers.add(state.task.take());
        }
    }

    /// Whether a run of several messages is under way, or about to be.
    #[inline]
    fn needs_watchdog(&self, state: &QueueState<I, U>) -> bool {
        self.scheduler.is_parallel()
            && (!state.runs.is_empty() || state.run_length > 1 && self.startable(state) > 1)
    }

    /// How many messages could start now.
    #[inline]
    fn startable(&self, state: &QueueState<I, U>) -> usize {
        match state.schedule.ready() {
            _ if state.throttled => 0,
            0 => 0,
            _ if state.regulator.gate() == Gate::Nothing => 0,
            _ if state.regulator.gate() == Gate::Probe => self.allowed(state, 1),
            // Two, so that one is left to call the next when the other has taken its run.
            ready => self.allowed(state, ready).min(self.limiter.available().max(2)),
        }
    }

    /// In how many runs they would.
    #[inline]
    fn startable_runs(&self, state: &QueueState<I, U>) -> usize {
        let ready = self.startable(state);
        if state.run_length == 1 {
            return ready;
        }
        // Quick handlers keep their threads, so more runs than threads would only take turns. And
        // those in a run come back for more, so another starts only for what they have no time for.
        let (mut threads, mut rest) = (self.scheduler.threads(), ready);
        for run in state.runs.iter().filter(|run| !run.is_lent && state.is_watched()) {
            threads = threads.saturating_sub(1);
            rest = rest.saturating_sub(state.run_length.saturating_sub(run.length));
        }
        let runs =
            if rest <= state.longest_run() { rest.min(1) } else { rest.div_ceil(state.run_length) };
        runs.min(threads)
    }

    /// How many of `count` messages may start, given the room in the next step.
    ///
    /// As with a bounded channel, an output that does not fit there keeps one worker waiting.
    #[inline]
    fn allowed(&self, state: &QueueState<I, U>, count: usize) -> usize {
        let Some(next) = &self.next_quota else { return count };
        let places = || next.capacity().saturating_add(state.workers.concurrency());
        let room = || places().saturating_sub(next.active() + state.taken - state.resting);
        if room() < count {
            next.want_room();
        }
        room().min(count)
    }

    /// Gives a worker its next run, if it can. The message to begin with goes into `first`.
    #[inline]
    pub(crate) fn take(
        &self,
        worker: &mut WorkerReport<I, U>,
        first: &mut Option<I>,
        now: Instant,
    ) -> Turn {
        let overdue = now.checked_sub(OVERDUE).unwrap_or(now);
        self.update(|state, wakers| {
            if mem::take(&mut worker.has_lent_thread) && !state.unwatch(worker) {
                state.workers.back();
            }
            if state.workers.is_idle(worker.id) {
                // A handler may have left this task's waker somewhere, so a wake-up proves nothing.
                return Turn::Park;
            }
            // A task that is woken from this thread would wait for this one's handler.
            self.call_workers(state, wakers);
            if !wakers.is_empty() && self.scheduler.is_parallel() {
                return Turn::Yield;
            }
            if let Some(turn) = self.rest(state, worker) {
                return turn;
            }
            let is_probing = state.regulator.gate() == Gate::Probe;
            let permits = if is_probing { 1 } else { self.limiter.available().max(1) };
            let ready = state.schedule.ready();
            let wanted = if ready <= state.longest_run() { ready } else { state.run_length };
            let length = self.allowed(state, wanted.min(permits));
            let watched = state.is_watched();
            if length > 1 {
                // After a pause the other threads may be asleep without their timers, and the
                // watchdog with them. A yield wakes one.
                let paused = mem::replace(&mut state.latest_run, now) < overdue && watched;
                worker.has_roused = paused && !worker.has_roused;
                if worker.has_roused {
                    return Turn::Yield;
                }
                state.runs.push(WatchedRun {
                    run: worker.run.clone(),
                    length,
                    began: now,
                    is_lent: false,
                });
            }
            worker.epoch = self.site.epoch();
            worker.permit = match length {
                0 => Permit::default(),
                _ => state.regulator.begin_call(state.workers.busy()),
            };
            if worker.permit.is_probe {
                wakers.add(state.task.take());
            }
            worker.is_one_of_many = state.workers.busy() >= MANY_WORKERS
                && self.scheduler.is_parallel()
                && !state.regulator.is_active();
            state.workers.start();
            self.busy.set(state.workers.busy() as f64);
            state.taken += length;
            if length > 0 {
                *first = state.schedule.take_one();
            }
            if length > 1 {
                state.schedule.take(length - 1, worker.run.lock().items());
            }
            let stride = if watched { stride(state.run_length) } else { 1 };
            Turn::Run { length, stride, watched: watched && length > 1 }
        })
    }

    /// Makes a scheduled worker idle, if the others are enough for the runs that could start.
    #[inline]
    pub(super) fn rest(
        &self,
        state: &mut QueueState<I, U>,
        worker: &WorkerReport<I, U>,
    ) -> Option<Turn> {
        if state.workers.scheduled() <= self.startable_runs(state).min(state.workers.free()) {
            return None;
        }
        state.workers.park(worker.id, &worker.waker);
        Some(Turn::Park)
    }

    /// For the watchdog, whose task has this waker.
    pub(crate) fn inspect(&self, waker: &Waker, now: Instant) -> Inspection<I, U> {
        self.update(|state, _| {
            let was_called = !state.is_watched();
            state.watchdog = Watchdog::Watching;
            if let Some(place) =
                state.runs.iter().position(|run| now.saturating_duration_since(run.began) > OVERDUE)
            {
                let WatchedRun { run, is_lent, .. } = state.runs.swap_remove(place);
                if !is_lent {
                    return Inspection::BlockedHandler(run);
                }
                state.workers.away();
                return Inspection::BlockedNode;
            }
            if was_called
                || now.saturating_duration_since(state.latest_run) < WATCH_INTERVAL
                || self.needs_watchdog(state)
            {
                return Inspection::Busy;
            }
            state.watchdog = Watchdog::Asleep(waker.clone());
            Inspection::Quiet
        })
    }
}
