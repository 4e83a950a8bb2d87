use super::{
    BatcherControl, BatcherPlan, ItemOrderKey,
    attempt::Try,
    backlog::{Backlog, Choice},
    calls::{Calls, Tried},
    closed::ClosedBatch,
    context::Context,
    control::{Counts, Shared},
    failures::{Failing, Retries, Returned},
    grouping::{Closed, Grouped, Grouping},
    item_keys::ItemKeys,
    turns::Free,
};
use crate::{
    Trigger,
    config::Config,
    engine::{
        alarm::Alarm,
        changes::Seen,
        inbox::{Inbox, Receiver},
        intake::{EarlyClose, Holdings},
        job::{Group, Job, Next, Phase, can_go_back, discard, discard_all},
        meters::{Counter, Gauge, Histogram},
        policy::FAILURE_CALLS,
        regulator::{Call, Gate, Regulator, Verdict},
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
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    task::{self, Poll},
    time::Duration,
};
use tokio::{sync::Semaphore, task::JoinSet, time::Instant};

/// A call that has held its keys for this long no longer holds up the others in the same batches.
const LONG_CALL: Duration = Duration::from_secs(2);

/// With no room to grow, open batches wait for messages that are elsewhere: a quarter as long as
/// they took to fill, within these bounds.
const STRAGGLER_WAIT: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(10)];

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
struct Batcher<T, U> {
    index: usize,
    stall_timeout: Duration,
    shared: Arc<Shared<T, U>>,
    inbox: Receiver<T, U>,
    arrived: Group<T, U>,
    order_key: Option<ItemOrderKey<U>>,
    item_keys: ItemKeys,
    grouping: Grouping<Job<T>, U>,
    backlog: Backlog<T, U>,
    calls: Calls<T, U>,
    /// Messages with the policy.
    failing: FuturesUnordered<BoxFuture<'static, Judged<T, U>>>,
    /// Of those, the ones that wait behind the first of their key.
    behind_failing: usize,
    /// The batch that started last was a redelivery.
    has_redelivered: bool,
    regulator: Regulator,
    alarm: Alarm,
    /// The latest time that the alarm has told.
    now: Instant,
    last_close: Instant,
    /// While the budget has it wait for stragglers: the open items when that began, and its end.
    straggler_wait: Option<(usize, Instant)>,
    seen: Seen,
    counts: Counts,
    batches: [Counter; Trigger::ALL.len()],
    size: Histogram,
    limit: Gauge,
    context: Arc<Context<T, U>>,
}

/// What the policy has left of some messages, with their number and the keys that they held.
struct Judged<T, U> {
    returned: Returned<T, U>,
    count: usize,
    keys: Vec<u32>,
}

/// Spawns a batcher's task. Gives its way in, and its controls.
pub(crate) fn start_batcher<T: Send + 'static, U: Send + 'static>(
    pipeline: &Config,
    index: usize,
    BatcherPlan { handler, order_key, classifier, rules, .. }: BatcherPlan<U>,
    wiring: &Arc<Wiring<T>>,
    tasks: &mut JoinSet<()>,
) -> (Arc<dyn Next<T, U>>, Arc<dyn BatcherControl>) {
    let config = pipeline.batchers[index].clone();
    let (inbox, meters) =
        (Arc::new(Inbox::new(&wiring.exit)), wiring.meters.with("batcher", &config.name));
    let site = wiring.policy.add_batcher(&config.name, &config.retry, classifier);
    let regulator =
        Regulator::new((&pipeline.name, &site), config.concurrency, config.regulation, &meters);
    let shared = Arc::new(Shared {
        site: site.clone(),
        is_tee: pipeline.is_tee(index),
        adaptive: config.regulation.adaptive,
        inbox: inbox.clone(),
        flushes_always: false.into(),
        counts: Mutex::new(Counts { concurrency: regulator.concurrency(), ..Counts::default() }),
    });
    let context = Arc::new(Context {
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
    let batcher = Batcher {
        index,
        stall_timeout: pipeline.stall_timeout,
        shared: shared.clone(),
        inbox: Receiver(inbox.clone()),
        arrived: Group::default(),
        order_key,
        item_keys: ItemKeys::new(),
        grouping: Grouping::new(&config, rules),
        backlog: Backlog::new(),
        calls: Calls::new(config.regulation.bounds(config.concurrency).1),
        failing: FuturesUnordered::new(),
        behind_failing: 0,
        has_redelivered: false,
        regulator,
        alarm: Alarm::default(),
        now: Instant::now(),
        last_close: Instant::now(),
        straggler_wait: None,
        seen: Seen::default(),
        counts: Counts::default(),
        batches: Trigger::ALL.map(closed),
        size: meters.histogram("stage_batch_size", "Items per batch"),
        limit: meters.gauge("stage_batch_handlers_limit", "The batcher's concurrency"),
        context,
    };
    tasks.spawn(wiring.inline.task(batcher.run()));
    (inbox, shared)
}

impl<T: Send + 'static, U: Send + 'static> Batcher<T, U> {
    /// Runs until the input has ended and every batch is done with.
    async fn run(mut self) {
        let threads = self.context.wiring.threads;
        self.follow_regulator();
        while let Some(tried) = poll_fn(|cx| self.poll(cx)).await {
            let took = tried.took;
            self.finish(tried);
            // The settler that was just woken runs before the next handler, which may compute.
            if self.backlog.waiting() > 0 && self.calls.is_inline() || threads.starves_driver(took)
            {
                self.publish();
                threads.give_way(took).await;
            }
        }
    }

    /// Ready with a batch that has had a try, or with `None` at the end.
    fn poll(&mut self, cx: &mut task::Context<'_>) -> Poll<Option<Tried<T, U>>> {
        if self.context.wiring.stop.changes().poll(cx, &mut self.seen) {
            self.review();
        }
        while !self.failing.is_empty()
            && let Poll::Ready(Some(judged)) = self.failing.poll_next_unpin(cx)
        {
            self.take_back(judged);
        }
        let phase = self.receive(cx);
        loop {
            self.start_batches(phase);
            if !self.close_early(cx) && !self.ring(cx) {
                break;
            }
        }
        self.publish();
        match self.calls.poll(cx) {
            None if phase != Phase::Closed || self.counts.closed > 0 => Poll::Pending,
            tried => Poll::Ready(tried),
        }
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
            if self.item_keys.is_sweep_due() {
                let grouped = self.grouping.jobs().filter_map(Grouped::order_key);
                self.item_keys
                    .sweep(grouped.chain(self.backlog.keys()).chain(self.context.released_keys()));
            }
            for (mut job, item) in mem::take(jobs).into_iter().zip(mem::take(outputs)) {
                match catch_sync(|| order_key(&item)) {
                    Ok(hash) => job.tag.set_batch_order_key(self.item_keys.number(hash)),
                    Err(panic) => {
                        self.grouping.refuse(job, item, panic);
                        continue;
                    }
                }
                jobs.push(job);
                outputs.push(item);
            }
        }
        self.grouping.add_all(jobs, outputs);
        phase
    }

    /// Whether the alarm has rung, so that something has become due.
    fn ring(&mut self, cx: &mut task::Context<'_>) -> bool {
        let long_call = self.calls.oldest().map(|began| began + LONG_CALL);
        let waits = [long_call, self.straggler_wait.map(|(_, end)| end)];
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
        if self.backlog.next_due().is_some_and(|due| due <= now) {
            let due = self.backlog.take_delayed(|due, _| due <= now);
            self.backlog.push_due(due);
        }
        true
    }

    fn has_free_handler(&self) -> bool {
        self.calls.len() < self.regulator.concurrency() && self.regulator.gate() != Gate::Nothing
    }

    fn choice(&self) -> Choice {
        let probes = self.regulator.gate() == Gate::Probe;
        let splits = probes
            || self.backlog.delayed_items() > 0
            || !self.failing.is_empty()
            || self.context.may_suspend()
            || self.calls.oldest().is_some_and(|began| began + LONG_CALL <= self.now);
        let passes_redeliveries = self.has_redelivered && !probes && self.backlog.has_redelivery();
        Choice { splits: splits || passes_redeliveries, probes, passes_redeliveries }
    }

    /// Starts as many batches as there are free handlers for. A batch that is due closes only now.
    fn start_batches(&mut self, phase: Phase) {
        loop {
            if phase == Phase::Closed || self.shared.flushes_always.load(Relaxed) {
                self.grouping.flush();
            }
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
                if self.close_due(choice) {
                    continue;
                }
                if mem::take(&mut self.has_redelivered) { continue } else { return }
            };
            self.has_redelivered = batch.is_redelivery;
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
                self.context.wiring.budget.restart_stall_clock(self.last_close, self.stall_timeout);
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

    /// Tells the budget what the batcher holds. True if that has it close a batch.
    fn close_early(&mut self, cx: &task::Context<'_>) -> bool {
        let (config, open, has_free_handler) =
            (&self.context.config, self.grouping.held(), self.has_free_handler());
        // Beside a free handler, a batch that is closed or due can only be waiting for its keys.
        let held_up = if has_free_handler && self.grouping.has_due() { open } else { 0 };
        self.counts.awaiting_key = if has_free_handler { self.backlog.waiting_items() } else { 0 };
        let overdue = if has_free_handler { 0 } else { self.backlog.overdue_items() };
        let holdings = Holdings {
            open,
            closed: self.counts.closed,
            waiting: self.backlog.delayed_items()
                + overdue
                + self.counts.awaiting_key
                + self.failing.len()
                + self.behind_failing
                + held_up,
            has_free_handler,
            has_backlog: !self.backlog.is_empty(),
            overflow: self
                .backlog
                .overflow(config.planned_batches().0 + self.regulator.concurrency()),
        };
        let wait = self.straggler_wait.take().filter(|&(before, _)| before == open);
        let has_waited = wait.is_some_and(|(_, end)| end <= self.now);
        match self.context.wiring.budget.early_close(cx, self.index, holdings, has_waited) {
            // What has just arrived belongs in the same batches. It has woken this task again.
            Some(EarlyClose::Flush) if self.inbox.0.len() > 0 => false,
            Some(EarlyClose::Flush) => {
                self.grouping.flush();
                true
            }
            Some(EarlyClose::MakeRoom(count)) => {
                let (choice, free) = (self.choice(), self.backlog.look_behind(&self.context));
                self.grouping.make_room(count, |jobs| choice.allows(free(jobs)))
            }
            Some(EarlyClose::Wait(_)) => {
                self.straggler_wait = Some(wait.filter(|_| !has_waited).unwrap_or_else(|| {
                    let (now, [least, most]) = (Instant::now(), STRAGGLER_WAIT);
                    let filled_in = now
                        - self
                            .grouping
                            .oldest()
                            .map_or(self.last_close, |it| it.max(self.last_close));
                    (open, now + (filled_in / 4).clamp(least, most))
                }));
                false
            }
            None => false,
        }
    }

    /// Takes back a batch after a try.
    fn finish(&mut self, Tried { mut batch, attempt, had, keys, permit, .. }: Tried<T, U>) {
        let (Try { findings, items, latency, span }, context) = (attempt, self.context.clone());
        let verdict = match latency {
            None => Verdict::NotCalled,
            Some(_) => Verdict::of_findings(&findings, batch.number, |index| {
                let receipt = Receipt::of(&batch.jobs()[index].message);
                !permit.is_probe && context.wiring.policy.is_at_fault(receipt, &context.site)
            }),
        };
        let call = Call { verdict, permit, latency: latency.unwrap_or_default() };
        let spared = self.regulator.is_active() && self.regulator.record(call);
        self.follow_regulator();
        self.backlog.release(&keys);

        let mut next_try = None;
        if !findings.is_empty() {
            let retries = if spared { Retries::Spared } else { Retries::AsSet };
            let failing;
            (next_try, failing) =
                batch.sort_out(&context, (items, findings), (retries, permit.is_probe), &span);
            self.start_failing(failing);
        }
        self.counts.closed -= had - batch.len();
        match next_try {
            _ if batch.len() == 0 => {
                discard_all(&mut batch.batch.items);
                let (jobs, items) = (&mut batch.held.jobs, &mut batch.batch.items);
                return self.grouping.reuse(mem::take(jobs), mem::take(items));
            }
            Some(due) if !spared => self.backlog.delay(batch, due, &context),
            _ => self.backlog.push_front(batch),
        }
        if context.has_exceptions()
            || next_try.is_some_and(|due| context.wiring.stop.ends_before(due))
        {
            self.review();
        }
    }

    /// They count among the closed until the policy is done with them.
    fn start_failing(&mut self, all: Vec<Failing<T, U>>) {
        for failing in all {
            let (count, keys, context) = (failing.len(), failing.keys(), self.context.clone());
            self.counts.closed += count;
            self.behind_failing += count - 1;
            self.backlog.hold(&keys);
            self.failing.push(Box::pin(async move {
                Judged { returned: failing.handle(context).await, count, keys }
            }));
        }
    }

    fn take_back(
        &mut self,
        Judged { returned: Returned { waits, followers }, count, keys }: Judged<T, U>,
    ) {
        self.counts.closed -= count - followers.len() - usize::from(waits.is_some());
        self.behind_failing -= count - 1;
        self.backlog.release(&keys);
        let is_left = followers.len() > 0 || waits.is_some();
        if followers.len() > 0 {
            self.backlog.push_followers(followers, &self.context);
        }
        if let Some((batch, due)) = waits {
            self.backlog.delay(batch, due, &self.context);
        }
        if is_left && (self.context.has_exceptions() || self.context.wiring.stop.is_requested()) {
            self.review();
        }
    }

    /// Hands back what is withdrawn from every batch that is not running, and ends the waits
    /// that a stop or a skip cuts short.
    #[cold]
    fn review(&mut self) {
        let (context, mut released) = (self.context.clone(), Vec::new());
        let stop = &context.wiring.stop;
        if stop.is_impatient() && self.regulator.remove_breaker() {
            context.was_open.store(true, SeqCst);
        }
        let sifts = context.has_exceptions() || !self.backlog.is_empty();
        let ended = self.backlog.take_delayed(|due, batch| {
            if sifts {
                batch.withdraw(&context, &mut released);
            }
            let goes_back = batch.is_redelivery && receipts(batch).any(can_go_back);
            batch.jobs().is_empty() || stop.cuts_short(due, goes_back)
        });
        let policy = &context.wiring.policy;
        let hurried =
            self.backlog.take_delayed(|_, batch| receipts(batch).any(|it| policy.is_hurried(it)));
        hurried.into_iter().for_each(|batch| self.backlog.push_front(batch));
        for mut batch in ended {
            self.counts.closed -= batch.len();
            self.start_failing(batch.give_up(&context));
        }
        if sifts {
            self.backlog.change_waiting(|batch| batch.withdraw(&context, &mut released));
            self.counts.closed -= released.len();
            self.grouping.remove(|jobs, items| context.withdraw(jobs, items, &mut released));
            context.conclude(released);
        }
    }

    fn follow_regulator(&mut self) {
        let (index, concurrency) = (self.index, self.regulator.concurrency());
        if mem::replace(&mut self.counts.concurrency, concurrency) != concurrency {
            self.limit.set(concurrency as f64);
            self.context.handler.resize(concurrency);
            self.context
                .wiring
                .budget
                .resize(|config| config.batchers[index].concurrency = concurrency);
        }
    }

    fn publish(&self) {
        *self.shared.counts.lock() = Counts {
            open: self.grouping.held(),
            awaiting_retry: self.backlog.delayed_items(),
            awaiting_key: self.counts.awaiting_key + self.behind_failing,
            busy: self.calls.len(),
            circuit_open: self.regulator.gate() != Gate::Everything,
            ..self.counts
        };
    }
}

fn receipts<T, U>(batch: &ClosedBatch<T, U>) -> impl Iterator<Item = &Receipt> {
    batch.jobs().iter().map(|job| Receipt::of(&job.message))
}

impl<T, U> Drop for Batcher<T, U> {
    fn drop(&mut self) {
        let (Counts { batches, items, .. }, concurrency) =
            (self.counts, self.regulator.concurrency());
        *self.shared.counts.lock() = Counts { concurrency, batches, items, ..Counts::default() };
        discard(self.order_key.take());
        let mut jobs = self.grouping.drain();
        jobs.append(&mut self.arrived.take_jobs());
        self.context.wiring.exit.abandon(jobs);
    }
}
