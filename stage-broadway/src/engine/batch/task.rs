use super::{
    BatcherPlan,
    attempt::{ClosedBatch, Handler},
    grouping::Grouping,
    turns::{Tickets, Turns},
};
use crate::{
    BatcherStats, Trigger,
    config::Config,
    engine::{
        alarm::Alarm,
        changes::Seen,
        inbox::{Inbox, Receiver},
        inline::left_to_tokio,
        intake::EarlyClose,
        job::{Group, Job, Next, Phase, discard},
        meters::{Counter, Histogram},
        stop::Halt,
        tasks::poll_joined,
        wiring::Wiring,
    },
};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use stage_core::host::Receipt;
use std::{
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};
use tokio::{task::JoinSet, time::Instant};

/// What the handle and the supervisor can do with a batcher, whatever its types.
pub(crate) trait BatcherControl: Send + Sync {
    /// From now on, open batches wait for no more input.
    fn flush_always(&self);
    fn stats(&self) -> BatcherStats;
}

/// What a batcher's task shares.
struct Shared<T, U> {
    name: Arc<str>,
    is_tee: bool,
    concurrency: usize,
    inbox: Arc<Inbox<T, U>>,
    flushes_always: AtomicBool,
    counts: Mutex<Counts>,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    /// The messages in open batches, and in closed ones.
    open: usize,
    closed: usize,
    busy: usize,
    /// Batches by [`Trigger`], and the items in them.
    batches: [u64; Trigger::ALL.len()],
    items: u64,
}

/// A batch after a try.
struct Tried<T, U> {
    batch: ClosedBatch<T, U>,
    /// How many of its messages have gone to a settler.
    left: usize,
    next_try: Option<Instant>,
    /// How long the try took, where that matters: on a runtime of one thread.
    took: Duration,
}

/// Cuts a batcher's input into batches, and starts each when its turn has come.
struct Batcher<T, U> {
    index: usize,
    stall_timeout: Duration,
    shared: Arc<Shared<T, U>>,
    inbox: Receiver<T, U>,
    arrived: Group<T, U>,
    grouping: Grouping<Job<T>, U>,
    turns: Turns,
    waiting: VecDeque<ClosedBatch<T, U>>,
    /// Waiting for another try, by due time and a number that makes the key unique.
    delayed: BTreeMap<(Instant, u64), ClosedBatch<T, U>>,
    delays: u64,
    /// With a concurrency of 1 the handler runs in this task; otherwise each has its own.
    inline: Option<BoxFuture<'static, Tried<T, U>>>,
    spawned: JoinSet<Tried<T, U>>,
    alarm: Alarm,
    seen: Seen,
    counts: Counts,
    batches: [Counter; Trigger::ALL.len()],
    size: Histogram,
    handler: Arc<Handler<T, U>>,
}

/// Spawns a batcher's task. Gives its way in, and its controls.
pub(crate) fn start_batcher<T: Send + 'static, U: Send + 'static>(
    pipeline: &Config,
    index: usize,
    BatcherPlan { handler: call, classifier, rules, .. }: BatcherPlan<U>,
    wiring: &Arc<Wiring<T>>,
    tasks: &mut JoinSet<()>,
) -> (Arc<dyn Next<T, U>>, Arc<dyn BatcherControl>) {
    let config = pipeline.batchers[index].clone();
    let (inbox, meters) =
        (Arc::new(Inbox::new(&wiring.exit)), wiring.meters.with("batcher", &config.name));
    let shared = Arc::new(Shared {
        name: config.name.clone(),
        is_tee: pipeline.is_tee(index),
        concurrency: config.concurrency,
        inbox: inbox.clone(),
        flushes_always: AtomicBool::new(false),
        counts: Mutex::default(),
    });
    call.resize(config.concurrency);
    let duration = meters.histogram("stage_batch_duration_seconds", "Time in a batch handler");
    let batcher = Batcher {
        index,
        stall_timeout: pipeline.stall_timeout,
        shared: shared.clone(),
        inbox: Receiver(inbox.clone()),
        arrived: Group::default(),
        grouping: Grouping::new(&config, rules),
        turns: Turns::default(),
        waiting: VecDeque::new(),
        delayed: BTreeMap::new(),
        delays: 0,
        inline: None,
        spawned: JoinSet::new(),
        alarm: Alarm::default(),
        seen: Seen::default(),
        counts: Counts::default(),
        batches: Trigger::ALL.map(|trigger| {
            meters
                .with("trigger", trigger.as_str())
                .counter("stage_batches_total", "Batches closed")
        }),
        size: meters.histogram("stage_batch_size", "Items per batch"),
        handler: Arc::new(Handler { call, classifier, config, duration, wiring: wiring.clone() }),
    };
    tasks.spawn(wiring.inline.task(batcher.run()));
    (inbox, shared)
}

impl<T: Send + 'static, U: Send + 'static> Batcher<T, U> {
    /// Runs until the input has ended and every batch is done with.
    async fn run(mut self) {
        let threads = self.handler.wiring.threads;
        while let Some(Tried { mut batch, left, next_try, took }) =
            poll_fn(|cx| self.poll(cx)).await
        {
            self.counts.closed -= left;
            match next_try {
                Some(mut due) => {
                    if self.may_be_withdrawn() && self.release_from(&mut batch) {
                        due = Instant::now();
                    }
                    self.delays += 1;
                    self.delayed.insert((due, self.delays), batch);
                }
                None => self.turns.leave(mem::take(&mut batch.tickets)),
            }
            // The settler that was just woken runs before the next handler, which may compute.
            if !self.waiting.is_empty() && self.shared.concurrency == 1
                || threads.starves_driver(took)
            {
                self.publish();
                threads.give_way(took).await;
            }
        }
        discard(self);
    }

    /// Ready with a batch that has had a try, or with `None` at the end.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Tried<T, U>>> {
        let phase = self.collect(cx);
        self.start_batches();
        self.publish();
        if let Some(Poll::Ready(tried)) = self.inline.as_mut().map(|it| it.poll_unpin(cx)) {
            self.inline = None;
            return Poll::Ready(Some(tried));
        }
        if !self.spawned.is_empty()
            && let Some(tried) = poll_joined(&mut self.spawned, cx)
        {
            return Poll::Ready(Some(tried));
        }
        if phase == Phase::Closed && self.counts.closed == 0 {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    }

    /// Takes in what has arrived, and closes every batch that is due.
    fn collect(&mut self, cx: &mut Context<'_>) -> Phase {
        if self.handler.wiring.stop.changes().poll(cx, &mut self.seen) {
            self.release_withdrawn();
        }
        let phase = self.inbox.0.poll(cx, &mut self.arrived);
        let sifts = self.may_be_withdrawn();
        let Group { jobs, outputs } = &mut self.arrived;
        if sifts {
            self.handler.release_withdrawn(jobs, outputs);
        }
        self.grouping.add_all(jobs, outputs, |job| Receipt::of(&job.message).flushes_batch());
        if phase == Phase::Closed || self.shared.flushes_always.load(Relaxed) {
            self.grouping.flush();
        }
        loop {
            let retry = self.delayed.first_key_value().map(|(&(due, _), _)| due);
            if self.alarm.rings(cx, self.grouping.next_due().into_iter().chain(retry).min()) {
                let now = Instant::now();
                let later = self.delayed.split_off(&(now, u64::MAX));
                let due = mem::replace(&mut self.delayed, later).into_values();
                due.rev().for_each(|batch| self.waiting.push_front(batch));
                self.grouping.close_due(now);
                continue;
            }
            self.queue_closed();
            let load = (self.grouping.held(), self.counts.closed);
            match self.handler.wiring.budget.early_close(cx, self.index, load) {
                // What has just arrived belongs in the same batches. It has woken this task again.
                Some(EarlyClose::Flush) if self.inbox.0.len() > 0 => break,
                Some(EarlyClose::Flush) => self.grouping.flush(),
                Some(EarlyClose::MakeRoom(count)) => self.grouping.make_room(count),
                None => break,
            }
        }
        phase
    }

    /// Whether items may be withdrawn that something else waits for. Others go back in their turn.
    fn may_be_withdrawn(&self) -> bool {
        let wiring = &self.handler.wiring;
        wiring.carries_parts() && wiring.exit.has_exceptions() || wiring.stop.halts(Halt::All)
    }

    /// Hands back what is withdrawn, from every batch that is not running.
    #[cold]
    fn release_withdrawn(&mut self) {
        if !self.may_be_withdrawn() {
            return;
        }
        let mut delayed = mem::take(&mut self.delayed);
        let emptied = Vec::from_iter(delayed.extract_if(.., |_, batch| self.release_from(batch)));
        let mut waiting = mem::take(&mut self.waiting);
        waiting.iter_mut().for_each(|batch| _ = self.release_from(batch));
        emptied.into_iter().rev().for_each(|(_, batch)| waiting.push_front(batch));
        (self.waiting, self.delayed) = (waiting, delayed);
        self.grouping.remove(|jobs, items| _ = self.handler.release_withdrawn(jobs, items));
    }

    /// True if that leaves the batch without items.
    fn release_from(&mut self, batch: &mut ClosedBatch<T, U>) -> bool {
        self.counts.closed -= batch.release_withdrawn(&self.handler);
        batch.is_empty()
    }

    fn queue_closed(&mut self) {
        let (Handler { config, wiring, .. }, busy) = (&*self.handler, self.busy());
        let closed = self.grouping.take_closed();
        if closed.len() > 0 && busy == 0 {
            wiring.budget.restart_stall_clock(Instant::now(), self.stall_timeout);
        }
        // One handler with no retries takes the batches in order anyway, unless one is suspended.
        let may_overtake =
            config.concurrency > 1 || config.retry.attempts > 1 || wiring.carries_parts();
        for closed in closed {
            let size = closed.items.len();
            self.counts.closed += size;
            if let Ok(trigger) = closed.cause {
                self.counts.batches[trigger as usize] += 1;
                self.counts.items += size as u64;
                self.batches[trigger as usize].increment(1);
                self.size.record(size as f64);
            }
            let keys = closed.jobs.iter().filter_map(|job| job.tag.key());
            let tickets = if may_overtake { self.turns.join(keys) } else { Tickets::default() };
            self.waiting.push_back(ClosedBatch::new(closed, tickets, &self.handler));
        }
    }

    fn busy(&self) -> usize {
        usize::from(self.inline.is_some()) + self.spawned.len()
    }

    fn start_batches(&mut self) {
        let may_be_suspended = !self.waiting.is_empty() && self.may_be_withdrawn();
        while self.busy() < self.shared.concurrency
            && let Some(next) = self.waiting.iter().position(|it| {
                self.turns.is_due(&it.tickets)
                    && !(may_be_suspended && it.is_suspended(&self.handler))
            })
            && let Some(mut batch) = self.waiting.remove(next)
        {
            let handler = self.handler.clone();
            let attempt = async move {
                let before = batch.len();
                let began = (!handler.wiring.threads.are_several()).then(std::time::Instant::now);
                let next_try = batch.attempt(&handler).await;
                let took = began.map_or(Duration::ZERO, |began| began.elapsed());
                Tried { left: before - batch.len(), batch, next_try, took }
            };
            match self.shared.concurrency {
                1 => self.inline = Some(Box::pin(attempt)),
                _ => {
                    left_to_tokio();
                    self.spawned.spawn(attempt);
                }
            }
        }
    }

    fn publish(&self) {
        let counts = Counts { open: self.grouping.held(), busy: self.busy(), ..self.counts };
        *self.shared.counts.lock() = counts;
    }
}

impl<T, U> Drop for Batcher<T, U> {
    fn drop(&mut self) {
        *self.shared.counts.lock() = Counts { open: 0, closed: 0, busy: 0, ..self.counts };
        let jobs = self.grouping.drain().chain(self.arrived.jobs.drain(..));
        self.handler.wiring.exit.abandon(jobs.collect());
    }
}

impl<T: Send, U: Send> BatcherControl for Shared<T, U> {
    fn flush_always(&self) {
        self.flushes_always.store(true, Relaxed);
        self.inbox.wake();
    }

    fn stats(&self) -> BatcherStats {
        let Counts { open, closed, busy, batches, items } = *self.counts.lock();
        let count: u64 = batches.iter().sum();
        BatcherStats {
            name: self.name.to_string(),
            is_tee: self.is_tee,
            in_flight: self.inbox.len() + open + closed,
            open,
            busy,
            concurrency: self.concurrency,
            batches: count,
            items,
            mean_size: items as f64 / count.max(1) as f64,
            triggers: Trigger::ALL.into_iter().zip(batches).collect(),
        }
    }
}
