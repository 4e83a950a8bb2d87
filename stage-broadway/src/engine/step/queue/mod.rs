//! The state of a step, behind its lock. `dispatch` decides what each worker does next, and
//! `holding` which messages wait for something else than a worker.

mod dispatch;
mod holding;

pub(super) use dispatch::{STANDBY_TIME, Turn};

use super::{
    item::Item,
    report::{Counts, Report},
    run::{Run, SharedRun},
    schedule::Schedule,
    timing::{next_length, time_for},
    workers::{Wakers, Workers},
};
use crate::{
    ConcurrencyBounds, StepStats,
    config::StepConfig,
    engine::{
        exit::{Exit, Standing},
        inline::{left_to_tokio, wake_worker},
        intake::{Budget, Order, Quota},
        job::{Group, Next, Phase},
        meters::{Gauge, Meters},
        policy::{Policy, Site},
        regulator::{Gate, Regulator, Verdict},
        stop::Stop,
        tasks::{Threads, Waiter, wake},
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
    time::{Duration, Instant},
};

/// A run that others would wait for if it got stuck. It leaves at its first wait, so a step has
/// about as many as the runtime has threads.
struct Watched<I: Item, U> {
    run: Arc<SharedRun<I, U>>,
    length: usize,
    began: Instant,
    /// Its worker is done with the handlers, and counts as scheduled while it polls other parts.
    inline: bool,
}

/// What the handle and the supervisor can do with a step, whatever its types.
pub(crate) trait StepControl: Send + Sync {
    /// Takes over the concurrency and the rate limit, which have been checked.
    fn configure(&self, config: &StepConfig);
    fn concurrency(&self) -> usize;
    /// From now on, messages go back rather than wait for the rate limit.
    fn stop_waiting_for_permits(&self);
    /// Starts nothing more, and abandons what waits.
    fn end(&self);
    fn stats(&self) -> StepStats;
}

/// The messages of a step that no worker has, and the workers that have no message.
pub(super) struct Queue<I: Item, U> {
    site: Arc<Site>,
    policy: Arc<Policy>,
    state: Mutex<State<I, U>>,
    limiter: RateLimiter,
    quota: Arc<Quota>,
    next_quota: Option<Arc<Quota>>,
    exit: Arc<dyn Exit<I::Source>>,
    budget: Arc<Budget>,
    order: Arc<Order>,
    /// Its circuit breaker was open when a stop could wait for that no longer.
    was_open: AtomicBool,
    stop: Arc<Stop>,
    threads: Threads,
    busy: Gauge,
    concurrency: Gauge,
}

struct State<I: Item, U> {
    phase: Phase,
    schedule: Schedule<I>,
    workers: Workers,
    runs: Vec<Watched<I, U>>,
    /// Messages that have succeeded after a wait. If there are any, a worker will collect them.
    deposited: Run<I, U>,
    run_length: usize,
    /// How many messages would have fit the time of the latest run.
    fits: usize,
    regulator: Regulator,
    /// When a run of several messages last began.
    latest_run: Instant,
    /// All the step's messages, and those of them that workers have.
    held: usize,
    taken: usize,
    /// Of those, the ones that wait to be requeued.
    resting: usize,
    /// The rate limit is holding up a ready message.
    throttled: bool,
    waits_for_permits: bool,
    counts: Counts,
    task: Waiter,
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
        let state = State {
            phase: Phase::Open,
            schedule: Schedule::new(),
            workers: Workers::default(),
            runs: Vec::new(),
            deposited: Run::default(),
            run_length: 1,
            fits: 0,
            regulator: Regulator::new(
                (pipeline, site),
                config.concurrency,
                config.regulation,
                meters,
            ),
            latest_run: Instant::now(),
            held: 0,
            taken: 0,
            resting: 0,
            throttled: false,
            waits_for_permits: true,
            counts: Counts::default(),
            task: Waiter::default(),
        };
        let queue = Self {
            site: site.clone(),
            policy: wiring.policy.clone(),
            state: Mutex::new(state),
            limiter: RateLimiter::default(),
            quota,
            next_quota,
            exit: wiring.exit.clone(),
            order: wiring.order.clone(),
            budget: wiring.budget.clone(),
            was_open: false.into(),
            stop: wiring.stop.clone(),
            threads: wiring.threads,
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

    #[inline]
    pub(super) fn limiter(&self) -> &RateLimiter {
        &self.limiter
    }

    /// Changes the state, and then wakes the workers that it calls for.
    #[inline]
    fn update<R>(&self, change: impl FnOnce(&mut State<I, U>, &mut Wakers) -> R) -> R {
        let (mut state, mut wakers) = (self.state.lock(), Wakers::new());
        let result = change(&mut state, &mut wakers);
        let too_late = (state.phase == Phase::Ended).then(|| state.drain());
        let idle = state.workers.free();
        state.schedule.admit_overdue(idle);
        self.call_workers(&mut state, &mut wakers);
        let may_fetch = self.quota.set_load(state.held, state.schedule.ready());
        let more_wait = self.quota.set_waiting(state.waiting());
        let sole_run = if wakers.len() == 1 { state.time_of_sole_run() } else { None };
        drop(state);
        if may_fetch {
            self.budget.review();
        } else if more_wait {
            self.budget.more_are_waiting();
        }
        if let Some(work) = sole_run {
            wake_worker(wakers.pop(), work);
        } else if !wakers.is_empty() {
            left_to_tokio();
            wake(wakers);
        }
        if let Some((items, deposited)) = too_late {
            self.exit.abandon(deposited.abandon());
            self.exit.abandon(items.into_iter().map(I::into_job).collect());
        }
        result
    }

    /// Ends a run, and takes back what it has not started. Its worker stays busy.
    pub(super) fn hand_in(&self, worker: &mut Report<I, U>) {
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
    pub(super) fn finish(&self, worker: &mut Report<I, U>, may_rest: bool) -> Turn {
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

    /// Like [`finish`](Self::finish), for a worker that goes on to poll other parts and then comes
    /// back. Its run stays watched.
    #[inline]
    pub(super) fn finish_inline(&self, worker: &mut Report<I, U>, now: Instant) {
        self.update(|state, wakers| {
            self.record_run(state, worker, wakers);
            self.take_back(state, worker, wakers);
            state.workers.finish();
            self.busy.set(state.workers.busy() as f64);
            state.runs.push(Watched {
                run: worker.run.clone(),
                length: 0,
                began: now,
                inline: true,
            });
            worker.was_inline = true;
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
        worker: &mut Report<I, U>,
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
    fn record_run(&self, state: &mut State<I, U>, worker: &mut Report<I, U>, wakers: &mut Wakers) {
        if state.regulator.is_active() {
            let verdict =
                if worker.counts.succeeded > 0 { Verdict::Up } else { Verdict::NotCalled };
            self.record(state, worker, verdict, wakers);
        }
    }

    #[inline]
    fn take_back(&self, state: &mut State<I, U>, worker: &mut Report<I, U>, wakers: &mut Wakers) {
        if let Some(fits) = worker.fits.take() {
            let share =
                self.quota.limit().div_ceil(self.threads.0.min(state.workers.concurrency()));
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
                wakers.extend(state.task.take());
            }
            waits
        })
    }

    /// Takes out the recalled messages that wait for a key. The worker that has it concludes them.
    #[cold]
    pub(super) fn withdraw(&self, key: u32) -> Vec<I> {
        self.update(|state, _| {
            let goes = |item: &I| self.standing(item) == Standing::Withdrawn;
            let items = state.schedule.withdraw(key, goes);
            state.taken += items.len();
            items
        })
    }

    /// For the step's task. `permitted` says that the rate limit has a permit again.
    pub(super) fn duties(&self, cx: &Context<'_>, permitted: bool) -> Duties {
        self.update(|state, wakers| {
            state.throttled &= !permitted;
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
        self.0.upgrade().into_iter().for_each(|queue| queue.update(|_, _| ()));
    }
}

impl<I: Item, U> State<I, U> {
    /// The messages that wait for a retry or their key.
    #[inline]
    fn waiting(&self) -> usize {
        (self.held + self.resting).saturating_sub(self.taken + self.schedule.ready())
    }

    /// How long the ready messages will take, if they are one run for the only worker that is awake.
    fn time_of_sole_run(&self) -> Option<Duration> {
        let (ready, workers) = (self.schedule.ready(), &self.workers);
        let is_alone = workers.scheduled() == 1 && workers.busy() == 0;
        (is_alone && self.run_length > 1 && ready <= self.longest_run())
            .then(|| time_for(ready, self.fits))
    }

    /// False if the worker's run was not watched, or has been stolen.
    #[inline]
    fn unwatch(&mut self, worker: &Report<I, U>) -> bool {
        let place = self.runs.iter().position(|it| Arc::ptr_eq(&it.run, &worker.run));
        place.map(|place| self.runs.swap_remove(place)).is_some()
    }

    #[inline]
    fn hand_in(&mut self, report: &mut Report<I, U>, wakers: &mut Wakers) {
        self.unwatch(report);
        if !report.unstarted.is_empty() {
            self.taken -= report.unstarted.len();
            self.schedule.put_back(report.unstarted.drain(..));
        }

        let Counts { succeeded, failed, released, retried } = mem::take(&mut report.counts);
        let left = (succeeded + failed + released) as usize;
        self.held = self.held.saturating_sub(left);
        self.taken -= left;
        self.counts.succeeded += succeeded;
        self.counts.failed += failed;
        self.counts.released += released;
        self.counts.retried += retried;
        report.keys.drain(..).for_each(|key| self.schedule.unlock(key));
        if self.held == 0 && self.phase == Phase::Closed {
            wakers.extend(self.task.take());
        }
    }

    #[cold]
    fn drain(&mut self) -> (Vec<I>, Run<I, U>) {
        self.held = 0;
        (self.schedule.drain(), mem::take(&mut self.deposited))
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
            wakers.extend(state.task.take());
        });
    }
}

impl<I: Item, U: Send + 'static> StepControl for Queue<I, U> {
    fn configure(&self, config: &StepConfig) {
        let _ = self.limiter.set(config.rate_limit);
        self.update(|state, wakers| {
            state.regulator.configure(config.concurrency, config.regulation.adaptive);
            self.follow_regulator(state, wakers);
        });
    }

    fn concurrency(&self) -> usize {
        self.state.lock().workers.concurrency()
    }

    fn stop_waiting_for_permits(&self) {
        self.update(|state, _| (state.waits_for_permits, state.throttled) = (false, false));
    }

    fn end(&self) {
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
        let Counts { succeeded, failed, released, retried } = state.counts;
        StepStats {
            name: self.site.name().to_string(),
            last_error: self.site.last_error(),
            succeeded,
            failed,
            released,
            retried,
            in_flight: state.held,
            max_in_flight: self.quota.limit(),
            awaiting_retry: state.schedule.delayed() + state.resting,
            awaiting_key: state.waiting().saturating_sub(state.schedule.delayed() + state.resting),
            adaptive_concurrency: state.regulator.adaptive().map(ConcurrencyBounds::new),
            circuit_open: running && state.regulator.gate() != Gate::Everything,
            busy: if running { state.workers.busy() } else { 0 },
            concurrency: state.workers.concurrency(),
            rate_limited: running && state.throttled,
        }
    }
}
