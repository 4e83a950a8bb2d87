//! Which workers are woken, and which messages each gets.

use super::{Queue, State, Watched};
use crate::engine::{
    regulator::{Gate, Permit},
    step::{
        item::Item,
        report::Report,
        timing::{OVERDUE, stride},
        workers::Wakers,
    },
};
use std::{
    mem,
    time::{Duration, Instant},
};

/// How long the standby waits between looks. Timers tick no faster.
pub(crate) const STANDBY_TIME: Duration = Duration::from_millis(1);

/// With this many busy, workers pass their messages on together.
const MANY_WORKERS: usize = 16;

/// What a worker does next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turn {
    /// Handle its run, which has this length. Read the clock after every `stride` handlers.
    Run { length: usize, stride: u32, watched: bool },
    /// End the stuck run that it has taken over, without handling any of it.
    Stolen,
    /// Let other tasks run, and ask again.
    Yield,
    /// Wait to be woken.
    Park,
    /// Wait to be woken, or for a moment, and ask again.
    StandBy,
}

impl<I: Item, U: Send + 'static> Queue<I, U> {
    /// Sees to it that no ready message waits beside an idle worker.
    #[inline]
    pub(super) fn call_workers(&self, state: &mut State<I, U>, wakers: &mut Wakers) {
        let (runs, standby) = self.demand(state);
        state.workers.schedule(state.workers.free().min(runs) + usize::from(standby), wakers);
        if state.workers.has_unspawned() {
            wakers.extend(state.task.take());
        }
    }

    /// How many runs could start now, and whether they call for a standby that is not there.
    #[inline]
    fn demand(&self, state: &State<I, U>) -> (usize, bool) {
        let ready = match state.schedule.ready() {
            _ if state.throttled => 0,
            0 => 0,
            _ if state.regulator.gate() == Gate::Nothing => 0,
            _ if state.regulator.gate() == Gate::Probe => self.allowed(state, 1),
            // Two, so that one is left to call the next when the other has taken its run.
            ready => self.allowed(state, ready).min(self.limiter.available().max(2)),
        };
        let unwatched = self.threads.are_several() && state.workers.standby().is_none();
        if state.run_length == 1 {
            return (ready, unwatched && !state.runs.is_empty());
        }
        // Quick handlers keep their threads, so more runs than threads would only take turns. And
        // those in a run come back for more, so another starts only for what they have no time for.
        let (mut threads, mut rest) = (self.threads.0, ready);
        for run in state.runs.iter().filter(|run| !run.inline && !unwatched) {
            threads = threads.saturating_sub(1);
            rest = rest.saturating_sub(state.run_length.saturating_sub(run.length));
        }
        let runs =
            if rest <= state.longest_run() { rest.min(1) } else { rest.div_ceil(state.run_length) };
        (runs.min(threads), unwatched && (ready > 1 || !state.runs.is_empty()))
    }

    /// How many of `count` messages may start, given the room in the next step.
    ///
    /// As with a bounded channel, an output that does not fit there keeps one worker waiting.
    #[inline]
    fn allowed(&self, state: &State<I, U>, count: usize) -> usize {
        let Some(next) = &self.next_quota else { return count };
        let places = || next.limit().saturating_add(state.workers.concurrency());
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
        worker: &mut Report<I, U>,
        first: &mut Option<I>,
        now: Instant,
    ) -> Turn {
        let overdue = now.checked_sub(OVERDUE).unwrap_or(now);
        self.update(|state, wakers| {
            if mem::take(&mut worker.was_inline) && !state.unwatch(worker) {
                state.workers.back();
            }
            let stuck = state.runs.iter().position(|run| run.began < overdue);
            if state.workers.standby() == Some(worker.id) {
                if stuck.is_none() && now - state.latest_run < STANDBY_TIME {
                    return Turn::StandBy;
                }
                state.workers.call_standby();
            } else if state.workers.is_idle(worker.id) {
                // A handler may have left this task's waker somewhere, so a wake-up proves nothing.
                return Turn::Park;
            }
            if let Some(run) = stuck {
                state.steal(run, worker);
                return Turn::Stolen;
            }
            // A task that is woken from this thread would wait for this one's handler.
            self.call_workers(state, wakers);
            if !wakers.is_empty() && self.threads.are_several() {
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
            let watched = state.workers.standby().is_some();
            if length > 1 {
                // After a pause the other threads may be asleep without their timers, and the
                // standby with them. A yield wakes one.
                let paused = mem::replace(&mut state.latest_run, now) < overdue && watched;
                worker.has_roused = paused && !worker.has_roused;
                if worker.has_roused {
                    return Turn::Yield;
                }
                state.runs.push(Watched {
                    run: worker.run.clone(),
                    length,
                    began: now,
                    inline: false,
                });
            }
            worker.epoch = self.site.epoch();
            worker.permit = match length {
                0 => Permit::default(),
                _ => state.regulator.begin_call(state.workers.busy()),
            };
            if worker.permit.is_probe {
                wakers.extend(state.task.take());
            }
            worker.is_one_of_many = state.workers.busy() >= MANY_WORKERS
                && self.threads.are_several()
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
    pub(super) fn rest(&self, state: &mut State<I, U>, worker: &Report<I, U>) -> Option<Turn> {
        let ((runs, standby), workers) = (self.demand(state), &mut state.workers);
        if workers.scheduled() <= runs.min(workers.free()) {
            None
        } else if standby {
            workers.stand_by(worker.id, &worker.waker);
            Some(Turn::StandBy)
        } else {
            workers.park(worker.id, &worker.waker);
            Some(Turn::Park)
        }
    }
}

impl<I: Item, U> State<I, U> {
    /// A run takes along the last few ready messages, if it has the time.
    #[inline]
    pub(super) fn longest_run(&self) -> usize {
        (self.run_length + self.run_length / 4).min(self.fits).max(self.run_length)
    }

    /// Has the `thief` end a stuck run.
    #[cold]
    fn steal(&mut self, run: usize, thief: &mut Report<I, U>) {
        let Watched { run, inline, .. } = self.runs.swap_remove(run);
        self.workers.start();
        if inline { self.workers.away() } else { thief.stolen = Some(run) }
    }
}
