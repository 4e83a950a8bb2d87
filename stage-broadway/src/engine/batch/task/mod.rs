//! A batcher's task. `results` takes back what has been tried.

mod results;

use super::{
    backlog::{Backlog, Choice},
    calls::{Calls, Tried},
    closed::ClosedBatch,
    context::BatchContext,
    control::{BatcherControl, BatcherCounts, too_many_keys},
    early_close::EarlyClose,
    failures::Leftover,
    grouping::{Closed, Grouped, Grouping},
    plan::{BatcherPlan, ItemOrderKey},
    turns::Free,
};
use crate::{
    Trigger,
    config::Config,
    engine::{
        link::{Alarm, BusyTime, Group, Inbox, Job, Phase, Receiver, Reviews, Scheduler},
        meters::{Counter, Gauge, Histogram},
        node::Started,
        order::KeyTable,
        policy::{FAILURE_CALLS, Gate, Regulator},
        room::Holdings,
        wiring::Wiring,
    },
};
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use parking_lot::Mutex;
use stage_core::{
    contain::Contained,
    host::{Receipt, catch_sync},
};
use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};
use tokio::{sync::Semaphore, task::JoinSet, time::Instant};

/// A call that has held its keys for this long no longer holds up the others in the same batches.
const LONG_CALL: Duration = Duration::from_secs(2);

/// At least so many of a batcher's own order keys get a number between two sweeps.
const SWEEP_INTERVAL: usize = 1024;

impl<T> Grouped for Job<T> {
    #[inline]
    fn flushes(&self) -> bool {
        Receipt::of(&self.message).flushes_batch() || self.is_alone()
    }

    #[inline]
    fn is_alone(&self) -> bool {
        Receipt::of(&self.message).is_alone()
    }

    #[inline]
    fn order_key(&self) -> Option<u32> {
        self.tag.batch_order_key()
    }
}

/// Cuts a batcher's input into batches, and starts each when its turn has come.
pub(super) struct BatcherTask<T, U> {
    index: usize,
    control: Arc<BatcherControl<T, U>>,
    inbox: Receiver<T, U>,
    arrived: Group<T, U>,
    order_key: Option<ItemOrderKey<U>>,
    /// Numbers those. Items leave in many ways, so now and then a sweep frees the numbers of all.
    item_keys: KeyTable,
    next_sweep: usize,
    grouping: Grouping<Job<T>, U>,
    backlog: Backlog<T, U>,
    calls: Calls<T, U>,
    /// Messages with the policy.
    failing: FuturesUnordered<BoxFuture<'static, Judged<T, U>>>,
    /// Of those, the ones that wait behind the first of their key.
    behind_failing: usize,

    regulator: Regulator,
    alarm: Alarm,
    /// The latest time that the alarm has told.
    now: Instant,
    last_close: Instant,
    early_close: EarlyClose,
    /// What it has told the congestion.
    parked: usize,
    has_backlog: bool,
    reviews: Reviews,
    /// It has woken a task, which must not wait for its next handler.
    must_yield: bool,
    pipeline: Arc<str>,
    counts: BatcherCounts,
    batches: [Counter; Trigger::ALL.len()],
    size: Histogram,
    limit: Gauge,
    context: Arc<BatchContext<T, U>>,
}

/// What the policy has left of some messages, with their number and the keys that they held.
pub(super) struct Judged<T, U> {
    returned: Leftover<T, U>,
    count: usize,
    keys: Vec<u32>,
}

/// Spawns a batcher's task.
pub(crate) fn start_batcher<T: Send + 'static, U: Send + 'static>(
    pipeline: &Config,
    index: usize,
    BatcherPlan { handler, order_key, classifier, rules, .. }: BatcherPlan<U>,
    wiring: &Arc<Wiring<T>>,
    tasks: &mut JoinSet<()>,
) -> Started<T, U> {
    let config = pipeline.batchers[index].clone();
    let (inbox, meters) =
        (Arc::new(Inbox::new(&wiring.exit)), wiring.meters.with("batcher", &config.name));
    let site = wiring.policy.add_batcher(&config.name, &config.retry, classifier);
    let regulator =
        Regulator::new((&pipeline.name, &site), config.concurrency, config.regulation, &meters);
    let control = Arc::new(BatcherControl::new(
        index,
        pipeline.is_tee(index),
        config.clone(),
        site.clone(),
        inbox.clone(),
    ));
    let context = Arc::new(BatchContext {
        handler: Contained::new(handler),
        site,
        config: config.clone(),
        has_close_rule: rules.closes.is_some(),
        duration: meters.histogram("stage_batch_duration_seconds", "Time in a batch handler"),
        failure_calls: Semaphore::new(FAILURE_CALLS),
        was_open: false.into(),
        released_keys: order_key.as_ref().map(|_| Mutex::default()),
        batches: 0.into(),
        wiring: wiring.clone(),
    });
    let closed = |it: Trigger| {
        meters.with("trigger", it.as_str()).counter("stage_batches_total", "Batches closed")
    };
    let batcher = BatcherTask {
        index,
        control: control.clone(),
        inbox: Receiver(inbox.clone()),
        arrived: Group::default(),
        order_key,
        item_keys: KeyTable::new(),
        next_sweep: SWEEP_INTERVAL,
        grouping: Grouping::new(&config, rules),
        backlog: Backlog::new(),
        calls: Calls::new(config.regulation.bounds(config.concurrency).1, wiring.scheduler.clone()),
        failing: FuturesUnordered::new(),
        behind_failing: 0,

        regulator,
        alarm: Alarm::default(),
        now: Instant::now(),
        last_close: Instant::now(),
        early_close: EarlyClose::new(index, wiring),
        parked: 0,
        has_backlog: false,
        reviews: Reviews::default(),
        must_yield: false,
        pipeline: pipeline.name.clone(),
        counts: BatcherCounts::default(),
        batches: Trigger::ALL.map(closed),
        size: meters.histogram("stage_batch_size", "Items per batch"),
        limit: meters.gauge("stage_batch_handlers_limit", "The batcher's concurrency"),
        context,
    };
    tasks.spawn(wiring.scheduler.task(batcher.run()));
    Started { input: inbox, node: control }
}

impl<T: Send + 'static, U: Send + 'static> BatcherTask<T, U> {
    /// Runs until the input has ended and every batch is done with.
    async fn run(mut self) {
        let scheduler = self.context.wiring.scheduler.clone();
        let mut busy = BusyTime::new(&scheduler);
        self.follow_regulator();
        loop {
            let Some(tried) = poll_fn(|cx| self.poll(cx, &scheduler)).await else { return };
            busy.add(tried.took);
            self.must_yield |= scheduler.must_yield_after(|| self.finish(tried)).1;
            if busy.starves_driver() {
                self.publish();
                busy.give_way().await;
                self.must_yield = false;
            }
        }
    }

    /// Ready with a batch that has had a try, or with `None` at the end.
    fn poll(
        &mut self,
        cx: &mut task::Context<'_>,
        scheduler: &Scheduler,
    ) -> Poll<Option<Tried<T, U>>> {
        let (phase, has_woken) = scheduler.must_yield_after(|| self.advance(cx));
        if (mem::take(&mut self.must_yield) || has_woken) && self.calls.is_about_to_call() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        match scheduler.must_yield_after(|| self.calls.poll(cx)) {
            (None, _)
                if phase != Phase::Closed || self.counts.closed + self.grouping.held() > 0 =>
            {
                Poll::Pending
            }
            (tried, has_woken) => {
                self.must_yield = has_woken;
                Poll::Ready(tried)
            }
        }
    }

    /// Does all that can be done without calling a handler.
    fn advance(&mut self, cx: &mut task::Context<'_>) -> Phase {
        while !self.failing.is_empty()
            && let Poll::Ready(Some(judged)) = self.failing.poll_next_unpin(cx)
        {
            self.take_back(judged);
        }
        let held = self.counts.closed + self.grouping.held();
        if self.reviews.is_due(cx, self.context.wiring.stop.changes(), || held) && self.review() {
            cx.waker().wake_by_ref();
        }
        // What has arrived before the request belongs in the same batches.
        let (flushes, phase) = (self.control.take_flush(), self.receive(cx));
        if flushes || phase == Phase::Closed {
            self.grouping.flush();
        }
        loop {
            self.start_batches();
            if !self.close_early(cx) && !self.ring(cx) {
                break;
            }
        }
        self.publish();
        phase
    }

    fn receive(&mut self, cx: &task::Context<'_>) -> Phase {
        let phase = self.inbox.0.poll(cx, &mut self.arrived);
        let Group { jobs, outputs } = &mut self.arrived;
        if !jobs.is_empty() && self.context.has_exceptions() {
            let mut released = Vec::new();
            self.context.withdraw(jobs, outputs, &mut released);
            self.context.conclude(released);
        }
        if let Some(order_key) = &self.order_key {
            if self.item_keys.len() >= self.next_sweep {
                let grouped = self.grouping.jobs().filter_map(Grouped::order_key);
                self.item_keys
                    .sweep(grouped.chain(self.backlog.keys()).chain(self.context.released_keys()));
                // The more there are to look at, the later the next sweep.
                self.next_sweep = self.item_keys.len()
                    + SWEEP_INTERVAL.max(self.counts.closed + self.grouping.held());
            }
            for (mut job, item) in mem::take(jobs).into_iter().zip(mem::take(outputs)) {
                match catch_sync(|| order_key(&item)) {
                    Ok(hash) => job.tag.set_batch_order_key(self.item_keys.pin(hash)),
                    Err(panic) => {
                        self.grouping.refuse(job, item, panic);
                        continue;
                    }
                }
                jobs.push(job);
                outputs.push(item);
            }
        }
        if !jobs.is_empty() && self.counts.closed == 0 {
            self.counts.last_progress = Some(Instant::now());
        }
        self.grouping.add_all(jobs, outputs);
        phase
    }

    /// Whether the alarm has rung, so that something has become due.
    fn ring(&mut self, cx: &mut task::Context<'_>) -> bool {
        let long_call = self.calls.oldest().map(|began| began + LONG_CALL);
        let waits = [long_call, self.early_close.next_check()];
        let timers =
            [self.grouping.next_due(), self.backlog.next_due(), self.regulator.next_probe()];
        let due = waits
            .into_iter()
            .flatten()
            .filter(|&due| due > self.now)
            .chain(timers.into_iter().flatten())
            .min();
        if !self.alarm.rings(cx, due) {
            return false;
        }
        let now = Instant::now();
        self.now = now;
        self.grouping.advance(now);
        self.regulator.advance();
        self.backlog.wake_due(now);
        true
    }

    fn has_free_handler(&self) -> bool {
        self.calls.len() < self.regulator.concurrency() && self.regulator.gate() != Gate::Nothing
    }

    fn choice(&self) -> Choice {
        let probes = self.regulator.gate() == Gate::Probe;
        let splits = probes
            || self.backlog.parked_items() > 0
            || !self.failing.is_empty()
            || self.context.may_suspend()
            || self.calls.oldest().is_some_and(|began| began + LONG_CALL <= self.now);
        Choice { splits, probes }
    }

    /// Starts as many batches as there are free handlers for. A batch that is due closes only now.
    fn start_batches(&mut self) {
        loop {
            if self.queue_closed() {
                continue;
            }
            if !self.has_free_handler() {
                return;
            }
            let choice = self.choice();
            if choice.probes && !self.backlog.has_new_probe() && self.close_due(choice) {
                continue;
            }
            let Some(mut batch) = self.backlog.next(&self.context, choice) else {
                if self.close_due(choice) || self.backlog.admit_overdue() {
                    continue;
                } else {
                    return;
                }
            };
            let permit = self.regulator.begin_call(self.calls.len());
            batch.probes += u32::from(permit.is_probe);
            // Beside the only handler, nothing starts that could overtake. But an own key that is
            // not held loses its number.
            let holds_keys = !self.calls.is_inline() || self.order_key.is_some();
            let keys = if holds_keys { batch.keys() } else { Vec::new() };
            self.backlog.hold(&keys);
            self.calls.start(batch, keys, permit, self.context.clone());
        }
    }

    fn close_due(&mut self, choice: Choice) -> bool {
        if !self.grouping.has_due() {
            return false;
        }
        // With no key held up, nothing can call for the lanes again at once.
        let is_quiet = self.calls.len() == 0 && self.backlog.is_empty() && !choice.splits;
        if self.grouping.lanes() > 1 && is_quiet && self.grouping.held() < self.context.config.size
        {
            self.grouping.set_lanes(1, None);
            self.grouping.advance(self.now);
            return true;
        }
        let free = self.backlog.look_behind(&self.context);
        self.grouping.close_due(|jobs| choice.allows(free(jobs)))
    }

    /// Moves the batches that have closed to the backlog. True if it has grouped some again instead.
    fn queue_closed(&mut self) -> bool {
        while let Some(closed) = self.grouping.take_closed() {
            if let Some(lanes) = self.lanes_for(&closed) {
                self.grouping.set_lanes(lanes, Some(closed));
                return true;
            }
            let size = closed.items.len();
            self.last_close = Instant::now();
            if self.counts.closed == 0 || self.calls.len() == 0 && self.backlog.waiting() == 0 {
                self.counts.last_progress = Some(self.last_close);
            }
            self.counts.closed += size;
            if let Ok(trigger) = closed.cause {
                self.counts.batches[trigger as usize] += 1;
                self.counts.items += size as u64;
                self.batches[trigger as usize].increment(1);
                self.size.record(size as f64);
            }
            self.backlog.push(ClosedBatch::new(closed, &self.context));
        }
        false
    }

    /// If a full batch would wait for its keys beside a free handler, each handler gets a lane.
    fn lanes_for(&mut self, closed: &Closed<Job<T>, U>) -> Option<usize> {
        let (lanes, concurrency) = (self.grouping.lanes(), self.regulator.concurrency());
        let waits = lanes < concurrency
            && matches!(closed.cause, Ok(Trigger::Size | Trigger::Weight))
            && self.calls.len() + self.backlog.waiting() < concurrency
            && self.backlog.look_behind(&self.context)(&closed.jobs) != Free::All;
        (waits || lanes > concurrency * 2).then_some(concurrency)
    }

    /// Says what the batcher holds. True if it then closes a batch.
    fn close_early(&mut self, cx: &task::Context<'_>) -> bool {
        let (open, has_free_handler) = (self.grouping.held(), self.has_free_handler());
        self.report_congestion(has_free_handler);
        let config = &self.context.config;
        let open_batches = config.planned_batches().0;
        let holdings = Holdings {
            items: open + self.counts.closed,
            closable: if has_free_handler { open } else { 0 },
            overflow: self.backlog.overflow(open_batches + self.regulator.concurrency()),
        };
        let since = || self.grouping.oldest().map_or(self.last_close, |it| it.max(self.last_close));
        let Some(wanted) =
            self.early_close.check(cx, holdings, config.size.saturating_mul(open_batches), since)
        else {
            return false;
        };
        let (keys, choice) = (self.grouping.open_keys(), self.choice());
        let free = self.backlog.look_behind(&self.context);
        let has_closed = self.grouping.make_room(wanted, |jobs| choice.allows(free(jobs)));
        if has_closed
            && keys > open_batches
            && self.counts.too_many_keys.replace((Instant::now(), keys)).is_none()
        {
            tracing::warn!(pipeline = &*self.pipeline, "{}", too_many_keys(config, keys));
        }
        has_closed
    }

    fn report_congestion(&mut self, has_free_handler: bool) {
        let congestion = &self.context.wiring.congestion;
        // Beside a free handler, a batch that is closed or due can only be waiting for its keys.
        let held_up =
            if has_free_handler && self.grouping.has_due() { self.grouping.held() } else { 0 };
        self.counts.awaiting_key = if has_free_handler { self.backlog.waiting_items() } else { 0 };
        let with_policy = self.failing.len() + self.behind_failing;
        let parked = self.backlog.parked_items() + self.counts.awaiting_key + held_up + with_policy;
        congestion.add_parked(parked as isize - mem::replace(&mut self.parked, parked) as isize);
        if mem::replace(&mut self.has_backlog, !self.backlog.is_empty()) != self.has_backlog {
            congestion.set_backlog(self.has_backlog);
        }
    }

    fn follow_regulator(&mut self) {
        let (index, concurrency) = (self.index, self.regulator.concurrency());
        if mem::replace(&mut self.counts.concurrency, concurrency) != concurrency {
            self.limit.set(concurrency as f64);
            self.context.handler.set_concurrency(concurrency);
            self.context.wiring.sizing.set_batcher_concurrency(index, concurrency);
        }
    }

    fn publish(&self) {
        self.control.publish(BatcherCounts {
            open: self.grouping.held(),
            awaiting_retry: self.backlog.parked_items(),
            awaiting_key: self.counts.awaiting_key + self.behind_failing,
            busy: self.calls.len(),
            circuit_open: self.regulator.gate() != Gate::Everything,
            ..self.counts
        });
    }
}

impl<T, U> Drop for BatcherTask<T, U> {
    fn drop(&mut self) {
        let (BatcherCounts { batches, items, .. }, concurrency) =
            (self.counts, self.regulator.concurrency());
        self.control.publish(BatcherCounts {
            concurrency,
            batches,
            items,
            ..BatcherCounts::default()
        });

        let mut jobs = self.grouping.drain();
        jobs.append(&mut self.arrived.take_jobs());
        self.context.wiring.exit.abandon(jobs);
    }
}
