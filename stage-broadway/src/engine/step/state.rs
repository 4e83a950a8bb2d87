use super::{
    item::Item,
    report::{StepCounts, WorkerReport},
    run::{Run, SharedRun},
    schedule::Schedule,
    timing::time_for,
    workers::Workers,
};
use crate::engine::{
    link::{Phase, Waiter, Wakers},
    policy::Regulator,
};
use std::{
    mem,
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

/// The messages of a step that no worker has, and the workers that have no message.
pub(super) struct QueueState<I: Item, U> {
    pub(super) phase: Phase,
    pub(super) schedule: Schedule<I>,
    pub(super) workers: Workers,
    pub(super) runs: Vec<WatchedRun<I, U>>,
    pub(super) watchdog: Watchdog,
    /// Messages that have succeeded after a wait. If there are any, a worker will collect them.
    pub(super) deposited: Run<I, U>,
    pub(super) run_length: usize,
    /// How many messages would have fit the time of the latest run.
    pub(super) fits: usize,
    pub(super) regulator: Regulator,
    /// When a run of several messages last began.
    pub(super) latest_run: Instant,
    /// All the step's messages, and those of them that workers have.
    pub(super) held: usize,
    pub(super) taken: usize,
    /// Of those, the ones that wait to be requeued.
    pub(super) resting: usize,
    /// The rate limit is holding up a ready message.
    pub(super) throttled: bool,
    /// When it last ceased to. Waiting for that is no stall.
    pub(super) last_permit: Option<tokio::time::Instant>,
    pub(super) waits_for_permits: bool,
    pub(super) counts: StepCounts,
    pub(super) task: Waiter,
}

/// A run that others would wait for if it got stuck. It leaves at its first wait, so a step has
/// about as many as the runtime has threads.
pub(super) struct WatchedRun<I: Item, U> {
    pub(super) run: Arc<SharedRun<I, U>>,
    pub(super) length: usize,
    pub(super) began: Instant,
    /// Its worker is done with the handlers, and counts as scheduled while it lends its thread.
    pub(super) is_lent: bool,
}

/// Where the step's watchdog stands.
pub(super) enum Watchdog {
    Asleep(Waker),
    /// It has been woken or spawned, and has not run yet.
    Called,
    /// Its timer is set.
    Watching,
}

impl<I: Item, U> QueueState<I, U> {
    pub(super) fn new(regulator: Regulator) -> Self {
        Self {
            phase: Phase::Open,
            schedule: Schedule::new(),
            workers: Workers::default(),
            runs: Vec::new(),
            watchdog: Watchdog::Called,
            deposited: Run::default(),
            run_length: 1,
            fits: 0,
            regulator,
            latest_run: Instant::now(),
            held: 0,
            taken: 0,
            resting: 0,
            throttled: false,
            last_permit: None,
            waits_for_permits: true,
            counts: StepCounts::default(),
            task: Waiter::default(),
        }
    }

    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        matches!(self.watchdog, Watchdog::Watching)
    }

    #[inline]
    pub(super) fn call_watchdog(&mut self, wakers: &mut Wakers) {
        if matches!(self.watchdog, Watchdog::Asleep(_))
            && let Watchdog::Asleep(waker) = mem::replace(&mut self.watchdog, Watchdog::Called)
        {
            wakers.add(Some(waker));
        }
    }

    /// A run takes along the last few ready messages, if it has the time.
    #[inline]
    pub(super) fn longest_run(&self) -> usize {
        (self.run_length + self.run_length / 4).min(self.fits).max(self.run_length)
    }

    /// The messages that wait for a retry or their key.
    #[inline]
    pub(super) fn parked(&self) -> usize {
        (self.held + self.resting).saturating_sub(self.taken + self.schedule.ready())
    }

    /// How long the ready messages will take, if they are one run for the only worker that is awake.
    pub(super) fn time_of_sole_run(&self) -> Option<Duration> {
        let (ready, workers) = (self.schedule.ready(), &self.workers);
        let is_alone = workers.scheduled() == 1 && workers.busy() == 0;
        (is_alone && self.run_length > 1 && ready <= self.longest_run())
            .then(|| time_for(ready, self.fits))
    }

    /// False if the worker's run was not watched, or has been stolen.
    #[inline]
    pub(super) fn unwatch(&mut self, worker: &WorkerReport<I, U>) -> bool {
        let place = self.runs.iter().position(|it| Arc::ptr_eq(&it.run, &worker.run));
        place.map(|place| self.runs.swap_remove(place)).is_some()
    }

    #[inline]
    pub(super) fn hand_in(&mut self, report: &mut WorkerReport<I, U>, wakers: &mut Wakers) {
        self.unwatch(report);
        if !report.unstarted.is_empty() {
            self.taken -= report.unstarted.len();
            self.schedule.put_back(report.unstarted.drain(..));
        }

        let StepCounts { succeeded, failed, released, retried } = mem::take(&mut report.counts);
        let left = (succeeded + failed + released) as usize;
        self.held = self.held.saturating_sub(left);
        self.taken -= left;
        self.counts.succeeded += succeeded;
        self.counts.failed += failed;
        self.counts.released += released;
        self.counts.retried += retried;
        report.keys.drain(..).for_each(|key| self.schedule.unlock(key));
        if self.held == 0 && self.phase == Phase::Closed {
            wakers.add(self.task.take());
        }
    }

    #[cold]
    pub(super) fn drain(&mut self) -> (Vec<I>, Run<I, U>) {
        self.held = 0;
        (self.schedule.drain(), mem::take(&mut self.deposited))
    }
}
