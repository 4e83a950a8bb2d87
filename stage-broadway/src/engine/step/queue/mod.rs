//! The lock over a step's state. `dispatch` decides what each worker does next, and `holding` which
//! messages wait for something else than a worker.

mod dispatch;
mod holding;

use super::{
    item::Item,
    report::{StepCounts, Turn, WorkerReport},
    run::Run,
    state::{QueueState, WatchedRun},
    timing::next_length,
};
use crate::{
    ConcurrencyBounds, StepStats,
    config::StepConfig,
    engine::{
        link::{Eligibility, Exit, Group, Next, Phase, Scheduler, Stop, Wakers},
        meters::{Gauge, Meters},
        node::{Node, Signal, Snapshot},
        order::Order,
        policy::{Gate, Policy, Regulator, Site, Verdict},
        room::{Budget, Congestion, Quota, SharedRoom},
        wiring::Wiring,
    },
};
use parking_lot::Mutex;
use stage_core::RateLimiter;
use std::{
    mem,
    ops::Range,
    sync::{Arc, Weak, atomic::AtomicBool},
    task::{Context, Wake},
    time::Instant,
};

/// A step's state, and what it reads and publishes as that changes.
pub(super) struct Queue<I: Item, U> {
    site: Arc<Site>,
    policy: Arc<Policy>,
    state: Mutex<QueueState<I, U>>,
    limiter: RateLimiter,
    quota: Arc<Quota>,
    next_quota: Option<Arc<Quota>>,
    exit: Arc<dyn Exit<I::Source>>,
    budget: Arc<Budget>,
    congestion: Arc<Congestion>,
    order: Arc<Order>,
    /// Its circuit breaker was open when a stop could wait for that no longer.
    was_open: AtomicBool,
    stop: Arc<Stop>,
    scheduler: Scheduler,
    busy: Gauge,
    concurrency: Gauge,
}

/// What the step's task has to see to.
pub(super) struct Duties {
    pub(super) concurrency: usize,
    pub(super) spawn: Range<usize>,
    /// That of a retry, or of a probe.
    pub(super) next_due: Option<tokio::time::Instant>,
    pub(super) throttled: bool,
    /// The input has ended, and every message has left.
    pub(super) drained: bool,
}

impl<I: Item, U: Send + 'static> Queue<I, U> {
    pub(super) fn new(
        (pipeline, config, site): (&Arc<str>, &StepConfig, &Arc<Site>),
        (quota, next_quota): (Arc<Quota>, Option<Arc<Quota>>),
        wiring: &Wiring<I::Source>,
        meters: &Meters,
    ) -> Arc<Self> {
        let regulator =
            Regulator::new((pipeline, site), config.concurrency, config.regulation, meters);
        let queue = Self {
            site: site.clone(),
            policy: wiring.policy.clone(),
            state: Mutex::new(QueueState::new(regulator)),
            limiter: RateLimiter::default(),
            quota,
            next_quota,
            exit: wiring.exit.clone(),
            order: wiring.order.clone(),
            budget: wiring.budget.clone(),
            was_open: false.into(),
            stop: wiring.stop.clone(),
            scheduler: wiring.scheduler.clone(),
            congestion: wiring.congestion.clone(),
            busy: meters.gauge("stage_processors_busy", "Processors that are working"),
            concurrency: meters.gauge("stage_processors_limit", "The processors' concurrency"),
        };
        queue.configure(config);
        let queue = Arc::new(queue);
        if let Some(next) = &queue.next_quota {
            next.set_upstream(&Arc::new(RoomAhead(Arc::downgrade(&queue))).into());
        }
        queue
    }

    /// How many of its messages wait for a retry or their key.
    pub(super) fn parked(&self) -> usize {
        self.quota.parked()
    }

    #[inline]
    pub(super) fn limiter(&self) -> &RateLimiter {
        &self.limiter
    }

    /// Changes the state, and then wakes the workers that it calls for.
    #[inline]
    fn update<R>(&self, change: impl FnOnce(&mut QueueState<I, U>, &mut Wakers) -> R) -> R {
        let (mut state, mut wakers) = (self.state.lock(), Wakers::default());
        let result = change(&mut state, &mut wakers);
        let too_late = (state.phase == Phase::Ended).then(|| state.drain());
        let idle = state.workers.free();
        state.schedule.admit_overdue(idle);
        self.call_workers(&mut state, &mut wakers);
        self.quota.set_overdue(state.schedule.has_overdue());
        let have_started = self.quota.set_load(state.held, state.schedule.ready());
        let more_are_parked = self.quota.set_parked(state.parked());
        let sole_run = if wakers.len() == 1 { state.time_of_sole_run() } else { None };
        let is_short_of_work = more_are_parked && state.schedule.ready() < state.workers.free();
        drop(state);
        if more_are_parked {
            self.congestion.note_more_parked();
        }
        if is_short_of_work || have_started && self.congestion.is_paced() {
            self.budget.review();
        }
        match sole_run {
            Some(work) => wakers.wake_for(work),
            None => wakers.wake(),
        }
        if let Some((items, deposited)) = too_late {
            self.exit.abandon(deposited.abandon());
            self.exit.abandon(items.into_iter().map(I::into_job).collect());
        }
        result
    }

    /// Ends a run, and takes back what it has not started. Its worker stays busy.
    pub(super) fn hand_in(&self, worker: &mut WorkerReport<I, U>) {
        self.update(|state, wakers| {
            if worker.counts.succeeded > 0 {
                let latency = mem::take(&mut worker.latency);
                self.record_run(state, worker, wakers);
                worker.latency = latency;
            }
            self.take_back(state, worker, wakers);
        });
        self.quota.offer();
    }

    /// Like [`hand_in`](Self::hand_in), for a worker that is done. It rests only if it `may_rest`.
    #[inline]
    pub(super) fn finish(&self, worker: &mut WorkerReport<I, U>, may_rest: bool) -> Turn {
        let turn = self.update(|state, wakers| {
            self.record_run(state, worker, wakers);
            self.take_back(state, worker, wakers);
            state.workers.finish();
            self.busy.set(state.workers.busy() as f64);
            may_rest.then(|| self.rest(state, worker)).flatten().unwrap_or(Turn::Yield)
        });
        self.quota.offer();
        turn
    }

    /// Like [`finish`](Self::finish), for a worker that goes on to lend its thread, and then comes
    /// back. Its run stays watched.
    #[inline]
    pub(super) fn finish_and_lend(&self, worker: &mut WorkerReport<I, U>, now: Instant) {
        self.update(|state, wakers| {
            self.record_run(state, worker, wakers);
            self.take_back(state, worker, wakers);
            state.workers.finish();
            self.busy.set(state.workers.busy() as f64);
            state.runs.push(WatchedRun {
                run: worker.run.clone(),
                length: 0,
                began: now,
                is_lent: true,
            });
            worker.has_lent_thread = true;
        });
        self.quota.offer();
    }

    /// Like [`finish`](Self::finish), for a worker that `adds` its message to those of others.
    ///
    /// The first of them gets no turn. It lets the tasks run that are already woken, and then
    /// [collects](Self::collect) all, so that a wave of handlers passes one group on.
    #[inline]
    pub(super) fn deposit(
        &self,
        worker: &mut WorkerReport<I, U>,
        adds: impl FnOnce(&mut Run<I, U>),
    ) -> Option<Turn> {
        self.update(|state, wakers| {
            let is_first = state.deposited.items().is_empty();
            adds(&mut state.deposited);
            self.take_back(state, worker, wakers);
            if is_first {
                return None;
            }
            state.workers.finish();
            self.busy.set(state.workers.busy() as f64);
            self.rest(state, worker).or(Some(Turn::Yield))
        })
    }

    pub(super) fn collect(&self, empty: &mut Run<I, U>) {
        mem::swap(&mut self.state.lock().deposited, empty);
    }

    /// Tells the regulator of a run. A failure has been recorded already.
    #[inline]
    fn record_run(
        &self,
        state: &mut QueueState<I, U>,
        worker: &mut WorkerReport<I, U>,
        wakers: &mut Wakers,
    ) {
        if state.regulator.is_active() {
            let verdict =
                if worker.counts.succeeded > 0 { Verdict::Up } else { Verdict::NotCalled };
            self.record(state, worker, verdict, wakers);
        }
    }

    #[inline]
    fn take_back(
        &self,
        state: &mut QueueState<I, U>,
        worker: &mut WorkerReport<I, U>,
        wakers: &mut Wakers,
    ) {
        if let Some(fits) = worker.fits.take() {
            let share = self
                .quota
                .capacity()
                .div_ceil(self.scheduler.threads().min(state.workers.concurrency()));
            state.fits = fits;
            state.run_length = next_length(state.run_length, fits, share);
        }
        state.hand_in(worker, wakers);
        if let Some((item, wait)) = worker.waits.take() {
            self.delay(state, item, wait, wakers);
        }
    }

    /// A message has got no permit. True if it waits for one, and false if it should go back.
    #[cold]
    pub(super) fn throttle(&self, can_go_back: bool) -> bool {
        self.update(|state, wakers| {
            let waits = state.waits_for_permits || !can_go_back;
            if waits && !mem::replace(&mut state.throttled, true) {
                wakers.add(state.task.take());
            }
            waits
        })
    }

    /// Takes out the recalled messages that wait for a key. The worker that has it concludes them.
    #[cold]
    pub(super) fn withdraw(&self, key: u32) -> Vec<I> {
        self.update(|state, _| {
            let goes = |item: &I| self.eligibility(item) == Eligibility::Withdrawn;
            let items = state.schedule.withdraw(key, goes);
            state.taken += items.len();
            items
        })
    }

    /// For the step's task. `permitted` says that the rate limit has a permit again.
    pub(super) fn duties(&self, cx: &Context<'_>, permitted: bool) -> Duties {
        self.update(|state, wakers| {
            if permitted && mem::take(&mut state.throttled) {
                state.last_permit = Some(tokio::time::Instant::now());
            }
            if state.schedule.next_due().is_some() {
                state.schedule.wake_due(tokio::time::Instant::now());
            }
            state.schedule.admit_overdue(state.workers.free());
            state.regulator.advance();
            state.task.take();
            self.call_workers(state, wakers);
            state.task.register(cx);
            Duties {
                concurrency: state.workers.concurrency(),
                spawn: state.workers.take_unspawned(),
                next_due: state
                    .schedule
                    .next_due()
                    .into_iter()
                    .chain(state.regulator.next_probe())
                    .min(),
                throttled: state.throttled,
                drained: state.phase == Phase::Closed && state.held == 0,
            }
        })
    }
}

/// Calls a step's workers when what it feeds has room again.
struct RoomAhead<I: Item, U>(Weak<Queue<I, U>>);

impl<I: Item, U: Send + 'static> Wake for RoomAhead<I, U> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(queue) = self.0.upgrade() {
            queue.update(|_, _| ());
        }
    }
}

impl<I: Item, U: Send + 'static> Next<I::Source, I::Input> for Queue<I, U> {
    fn accept(&self, group: &mut Group<I::Source, I::Input>) {
        self.update(|state, _| {
            state.held += group.jobs.len();
            state.schedule.add(group, self.order.is_in_use());
        });
    }

    fn close(&self) {
        self.update(|state, wakers| {
            state.phase = state.phase.max(Phase::Closed);
            wakers.add(state.task.take());
        });
    }
}

impl<I: Item, U: Send + 'static> Queue<I, U> {
    fn configure(&self, config: &StepConfig) {
        let _ = self.limiter.set(config.rate_limit);
        self.update(|state, wakers| {
            state.regulator.configure(config.concurrency, config.regulation.adaptive);
            self.follow_regulator(state, wakers);
        });
    }

    /// Starts nothing more, and abandons what waits.
    pub(super) fn end(&self) {
        let runs = self.update(|state, _| {
            state.phase = Phase::Ended;
            state.regulator.remove_breaker();
            self.busy.set(0.0);
            Vec::from_iter(state.runs.iter().map(|it| it.run.clone()))
        });
        // A handler that blocks its thread cannot be cancelled, but the rest of its run goes back.
        for run in runs {
            let run = mem::take(&mut *run.lock());
            self.exit.abandon(run.abandon());
        }
    }

    fn stats(&self) -> StepStats {
        let state = self.state.lock();
        let running = state.phase != Phase::Ended;
        let StepCounts { succeeded, failed, released, retried } = state.counts;
        StepStats {
            name: self.site.name().to_string(),
            last_error: self.site.last_error(),
            succeeded,
            failed,
            released,
            retried,
            in_flight: state.held,
            max_in_flight: self.quota.capacity(),
            awaiting_retry: state.schedule.delayed() + state.resting,
            awaiting_key: state.parked().saturating_sub(state.schedule.delayed() + state.resting),
            adaptive_concurrency: state.regulator.adaptive().map(ConcurrencyBounds::new),
            circuit_open: running && state.regulator.gate() != Gate::Everything,
            busy: if running { state.workers.busy() } else { 0 },
            concurrency: state.workers.concurrency(),
            rate_limited: running && state.throttled,
        }
    }
}

impl<I: Item, U: Send + 'static> Node for Queue<I, U> {
    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.steps.push(self.stats());
        snapshot.last_progress = snapshot.last_progress.max(self.state.lock().last_permit);
    }

    fn signal(&self, signal: Signal<'_>) {
        match signal {
            Signal::Configure(config) if config.name == *self.site.name() => self.configure(config),
            Signal::StopWaitingForPermits => {
                self.update(|state, _| (state.waits_for_permits, state.throttled) = (false, false))
            }
            Signal::Cancel => self.end(),
            _ => {}
        }
    }
}
