use super::{
    item::Item,
    run::{Done, RUN_TIME, Run, Speed},
    schedule::Schedule,
    workers::{Wakers, Workers},
};
use crate::{
    StepStats,
    config::StepConfig,
    engine::{
        intake::Part,
        job::{Group, Next, Phase, discard_all},
        meters::{Gauge, Meters},
        settle::Settle,
        tasks::{Threads, Waiter, wake},
        wiring::Wiring,
    },
};
use parking_lot::Mutex;
use stage_core::RateLimiter;
use std::{
    mem,
    ops::Range,
    sync::Arc,
    task::{Context, Waker},
    time::{Duration, Instant},
};

/// A run that began this long ago is stuck in a handler.
const OVERDUE: Duration = RUN_TIME.saturating_mul(2);

/// Moving work to another thread pays if it is more than a run's time divided by this.
const WORTH_STEALING: usize = 8;

pub(super) type SharedRun<I, U> = Arc<Mutex<Run<I, U>>>;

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
    name: Arc<str>,
    state: Mutex<State<I, U>>,
    limiter: RateLimiter,
    part: Arc<Part>,
    next_part: Option<Arc<Part>>,
    settle: Arc<Settle<I::Source>>,
    threads: Threads,
    busy: Gauge,
    concurrency: Gauge,
}

struct State<I: Item, U> {
    phase: Phase,
    schedule: Schedule<I>,
    workers: Workers,
    /// The runs that may have something for another worker to take, and when each began. A run
    /// leaves at its first wait, so there are no more than the runtime has threads.
    runs: Vec<(SharedRun<I, U>, Instant)>,
    run_length: usize,
    /// All the step's messages, and those of them that workers have.
    held: usize,
    taken: usize,
    /// The rate limit is holding up a ready message.
    throttled: bool,
    waits_for_permits: bool,
    counts: Counts,
    task: Waiter,
}

/// How the messages that have left a step did, and its retries.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) succeeded: u64,
    pub(super) failed: u64,
    pub(super) released: u64,
    pub(super) retried: u64,
}

/// A worker, as the queue knows it.
pub(super) struct Seat<I: Item, U> {
    pub(super) id: usize,
    pub(super) waker: Waker,
    pub(super) run: SharedRun<I, U>,
}

/// What a worker does next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// Handle its run, which has so many messages.
    Run(usize),
    /// Pass on the finished messages that it has taken from another's run.
    PassOn,
    /// Let other tasks run, and ask again.
    Yield,
    /// Wait to be woken.
    Park,
}

/// What a worker reports, at the end of a run or when its handler first waits.
pub(super) struct HandIn<I> {
    pub(super) counts: Counts,
    /// The keys of the messages that have left the step.
    pub(super) keys: Vec<u32>,
    /// A message to keep until then.
    pub(super) retry: Option<(I, tokio::time::Instant)>,
    pub(super) speed: Speed,
}

/// What the step's task has to see to.
pub(super) struct Duties {
    pub(super) spawn: Range<usize>,
    pub(super) next_retry: Option<tokio::time::Instant>,
    pub(super) throttled: bool,
    /// The input has ended, and every message has left.
    pub(super) drained: bool,
}

impl<I: Item, U: Send + 'static> Queue<I, U> {
    pub(super) fn new(
        index: usize,
        config: &StepConfig,
        wiring: &Wiring<I::Source>,
        meters: &Meters,
    ) -> Self {
        let state = State {
            phase: Phase::Open,
            schedule: Schedule::new(),
            workers: Workers::default(),
            runs: Vec::new(),
            run_length: 1,
            held: 0,
            taken: 0,
            throttled: false,
            waits_for_permits: true,
            counts: Counts::default(),
            task: Waiter::default(),
        };
        let queue = Self {
            name: config.name.clone(),
            state: Mutex::new(state),
            limiter: RateLimiter::default(),
            part: wiring.budget.part(index).unwrap_or_default(),
            next_part: wiring.budget.part(index + 1),
            settle: wiring.settle.clone(),
            threads: wiring.threads,
            busy: meters.gauge("stage_processors_busy", "Processors that are working"),
            concurrency: meters.gauge("stage_processors_limit", "The processors' concurrency"),
        };
        queue.configure(config);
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
        self.call_workers(&mut state, &mut wakers);
        self.part.set_load(state.held, state.schedule.ready());
        drop(state);
        wake(wakers);
        if let Some(items) = too_late {
            self.settle.abandon(items.into_iter().map(I::into_job));
        }
        result
    }

    /// Sees to it that no ready message waits beside an idle worker.
    #[inline]
    fn call_workers(&self, state: &mut State<I, U>, wakers: &mut Wakers) {
        let wanted = self.wanted(state);
        state.workers.schedule(wanted, wakers);
        if state.workers.has_unspawned() {
            wakers.extend(state.task.take());
        }
    }

    /// How many workers should be on their way to the queue.
    #[inline]
    fn wanted(&self, state: &State<I, U>) -> usize {
        let ready = match state.schedule.ready() {
            _ if state.throttled => 0,
            0 => 0,
            // Two, so that one is left to call the next when the other has taken its run.
            ready => self.allowed(state, ready).min(self.limiter.available().max(2)),
        };
        let runs = ready.div_ceil(state.run_length);
        // Any handler may block its thread. One more worker stands by to take the rest of its run.
        let standby = self.threads == Threads::Several && (ready > runs || !state.runs.is_empty());
        (runs + usize::from(standby)).min(state.workers.free())
    }

    /// How many of `count` messages may start, given the room in the next step.
    ///
    /// As with a bounded channel, an output that does not fit there keeps one worker waiting.
    #[inline]
    fn allowed(&self, state: &State<I, U>, count: usize) -> usize {
        let Some(next) = &self.next_part else { return count };
        let places = || next.limit().saturating_add(state.workers.concurrency());
        let room = || places().saturating_sub(next.held() + state.taken);
        if room() < count {
            next.want_room();
        }
        room().min(count)
    }

    /// Gives a worker its next run, if it can. `done` is for what it takes of another's.
    #[inline]
    pub(super) fn take(
        &self,
        seat: &Seat<I, U>,
        done: &mut Done<I::Source, U>,
        now: Instant,
    ) -> Turn {
        self.update(|state, wakers| {
            if state.workers.is_idle(seat.id) {
                // A handler may have left this task's waker somewhere, so a wake-up proves nothing.
                return Turn::Park;
            }
            if state.workers.free() > 0 && !state.runs.is_empty() && state.steal(done, now) {
                state.workers.start();
                return Turn::PassOn;
            }
            // A task that is woken from this thread would wait for this one's handler.
            self.call_workers(state, wakers);
            if !wakers.is_empty() && self.threads == Threads::Several {
                return Turn::Yield;
            }
            let count = self.allowed(state, state.schedule.ready().min(state.run_length));
            if count == 0 || state.throttled || state.workers.free() == 0 {
                return self.rest(state, seat);
            }
            state.workers.start();
            self.busy.set(state.workers.busy() as f64);
            state.taken += count;
            state.schedule.take(count, &mut seat.run.lock().unstarted);
            if count > 1 {
                state.runs.push((seat.run.clone(), now));
            }
            Turn::Run(count)
        })
    }

    /// A scheduled worker stays so only if it is wanted.
    #[inline]
    fn rest(&self, state: &mut State<I, U>, seat: &Seat<I, U>) -> Turn {
        if state.workers.scheduled() <= self.wanted(state) {
            return Turn::Yield;
        }
        state.workers.park(seat.id, &seat.waker);
        Turn::Park
    }

    /// Ends a run, and takes back what it has not started. Its worker stays busy.
    pub(super) fn hand_in(&self, seat: &Seat<I, U>, report: &mut HandIn<I>) {
        self.update(|state, wakers| state.hand_in(seat, report, wakers));
        self.part.offer();
    }

    /// Like [`hand_in`](Self::hand_in), for a worker that is done. It parks only if it `may_park`.
    #[inline]
    pub(super) fn finish(&self, seat: &Seat<I, U>, report: &mut HandIn<I>, may_park: bool) -> Turn {
        let turn = self.update(|state, wakers| {
            state.hand_in(seat, report, wakers);
            state.workers.finish();
            self.busy.set(state.workers.busy() as f64);
            if may_park { self.rest(state, seat) } else { Turn::Yield }
        });
        self.part.offer();
        turn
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
            let goes = |item: &I| self.settle.is_withdrawn(item.message(), item.tag());
            let items = state.schedule.withdraw(key, goes);
            state.taken += items.len();
            items
        })
    }

    /// For the step's task. `permitted` says that the rate limit has a permit again.
    pub(super) fn duties(&self, cx: &Context<'_>, permitted: bool) -> Duties {
        self.next_part.iter().for_each(|next| next.register_upstream(cx));
        self.update(|state, wakers| {
            state.throttled &= !permitted;
            if state.schedule.next_due().is_some() {
                state.schedule.wake_due(tokio::time::Instant::now());
            }
            state.task.take();
            self.call_workers(state, wakers);
            state.task.register(cx);
            Duties {
                spawn: state.workers.take_unspawned(),
                next_retry: state.schedule.next_due(),
                throttled: state.throttled,
                drained: state.phase == Phase::Closed && state.held == 0,
            }
        })
    }
}

impl<I: Item, U> State<I, U> {
    /// Puts unstarted messages of a run back in the queue, if they would wait there for long. True
    /// if it has also moved finished ones into `done`.
    fn steal(&mut self, done: &mut Done<I::Source, U>, now: Instant) -> bool {
        let overdue = self.runs.iter().position(|&(_, began)| now - began >= OVERDUE);
        if let Some(index) = overdue {
            let run = self.runs.remove(index).0;
            let Run { unstarted, done: finished } = &mut *run.lock();
            self.taken -= unstarted.len();
            self.schedule.put_back(unstarted.drain(..));
            done.append(finished);
            return done.lists().any(|jobs| !jobs.is_empty());
        }
        for (run, _) in &self.runs {
            if self.schedule.ready() > 0 {
                break;
            }
            let unstarted = &mut run.lock().unstarted;
            let half = unstarted.len().div_ceil(2);
            if half * WORTH_STEALING >= self.run_length {
                self.taken -= half;
                self.schedule.put_back(unstarted.drain(unstarted.len() - half..));
            }
        }
        false
    }

    #[inline]
    fn hand_in(&mut self, seat: &Seat<I, U>, report: &mut HandIn<I>, wakers: &mut Wakers) {
        self.runs.retain(|(run, _)| !Arc::ptr_eq(run, &seat.run));
        let unstarted = &mut seat.run.lock().unstarted;
        self.taken -= unstarted.len();
        self.schedule.put_back(unstarted.drain(..));
        self.run_length =
            mem::replace(&mut report.speed, Speed::Unknown).next_length(self.run_length);

        let Counts { succeeded, failed, released, retried } = mem::take(&mut report.counts);
        let left = (succeeded + failed + released) as usize;
        self.held = self.held.saturating_sub(left);
        self.taken -= left + retried as usize;
        self.counts.succeeded += succeeded;
        self.counts.failed += failed;
        self.counts.released += released;
        self.counts.retried += retried;
        report.keys.drain(..).for_each(|key| self.schedule.unlock(key));
        if let Some((item, due)) = report.retry.take() {
            if self.schedule.next_due().is_none_or(|next| due < next) {
                wakers.extend(self.task.take());
            }
            self.schedule.delay(item, due);
        }
        if self.held == 0 && self.phase == Phase::Closed {
            wakers.extend(self.task.take());
        }
    }

    #[cold]
    fn drain(&mut self) -> Vec<I> {
        let mut items = self.schedule.drain();
        for (run, _) in &self.runs {
            let unstarted = &mut run.lock().unstarted;
            self.taken -= unstarted.len();
            items.extend(unstarted.drain(..));
        }
        self.held = 0;
        items
    }
}

impl<I: Item, U: Send + 'static> Next<I::Source, I::Input> for Queue<I, U> {
    fn accept(&self, group: &mut Group<I::Source, I::Input>) {
        self.update(|state, _| {
            state.held += group.jobs.len();
            state.schedule.add(group);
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
        self.concurrency.set(config.concurrency as f64);
        self.update(|state, _| state.workers.set_concurrency(config.concurrency));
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
            self.busy.set(0.0);
            state.runs.clone()
        });
        // A handler that blocks its thread cannot be cancelled, but the rest of its run goes back.
        for (run, _) in runs {
            let mut done = Done::new(run.lock().done.routed.len());
            done.append(&mut run.lock().done);
            done.lists().for_each(|jobs| self.settle.abandon(mem::take(jobs)));
            done.routed.iter_mut().for_each(|group| discard_all(&mut group.outputs));
        }
    }

    fn stats(&self) -> StepStats {
        let state = self.state.lock();
        let running = state.phase != Phase::Ended;
        let Counts { succeeded, failed, released, retried } = state.counts;
        StepStats {
            name: self.name.to_string(),
            succeeded,
            failed,
            released,
            retried,
            in_flight: state.held,
            max_in_flight: self.part.limit(),
            awaiting_retry: state.schedule.delayed(),
            busy: if running { state.workers.busy() } else { 0 },
            concurrency: state.workers.concurrency(),
            rate_limited: running && state.throttled,
        }
    }
}
