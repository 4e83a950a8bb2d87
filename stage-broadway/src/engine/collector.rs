use super::{
    alarm::Alarm,
    batch_run::{BatchRun, Handlers},
    shared::{Held, Shared},
    state::{Group, Grouping, Job, Rules, Tickets, Turns},
};
use crate::{Batch, Trigger, config::BatcherConfig};
use futures::{FutureExt, future::BoxFuture};
use stage_core::__private::Flag;
use std::{
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    mem,
    panic::resume_unwind,
    sync::Arc,
    task::{Context, Poll},
};
use tokio::{runtime::Handle, task::JoinSet, time::Instant};

/// When batches are closed to make room, at least this fraction of the budget is freed, so that
/// thousands of small ones do not go one at a time.
const ROOM_FRACTION: usize = 16;

/// A batch after a try, and the time of its next.
type Tried<T, U> = (BatchRun<T, U>, Option<Instant>);

/// Runs one batcher: cuts its outputs into batches, and starts each when its turn has come.
pub(super) struct Collector<T: Send + 'static, U: Send + 'static> {
    shared: Arc<Shared<T, U>>,
    handlers: Arc<Handlers<T, U>>,
    config: BatcherConfig,
    arrived: (Vec<Job<T>>, Vec<U>),
    grouping: Grouping<Job<T>, U>,
    turns: Turns,
    waiting: VecDeque<BatchRun<T, U>>,
    /// Waiting for another try, by due time and a number that makes the key unique.
    delayed: BTreeMap<(Instant, u64), BatchRun<T, U>>,
    delays: u64,
    /// With a concurrency of 1 the handler runs in this task; otherwise each has its own.
    inline: Option<BoxFuture<'static, Tried<T, U>>>,
    spawned: JoinSet<Tried<T, U>>,
    alarm: Alarm,
}

impl<T: Send + 'static, U: Send + 'static> Collector<T, U> {
    pub(super) fn new(
        shared: Arc<Shared<T, U>>,
        handlers: Handlers<T, U>,
        rules: Rules<U>,
    ) -> Self {
        let config = shared.control.config.batchers[handlers.batcher].clone();
        let (arrived, turns, waiting, delayed, delays, inline, spawned, alarm) = Default::default();
        let (grouping, handlers) = (Grouping::new(&config, rules), Arc::new(handlers));
        Self {
            shared,
            handlers,
            config,
            arrived,
            grouping,
            turns,
            waiting,
            delayed,
            delays,
            inline,
            spawned,
            alarm,
        }
    }

    pub(super) async fn run(mut self) {
        poll_fn(|cx| {
            while self.collect(cx) | self.check_clock(cx) | self.drive(cx) {}
            Poll::Pending
        })
        .await
    }

    /// Tells the pipeline how things stand, and takes its outputs and requests. True if it had any.
    fn collect(&mut self, cx: &mut Context<'_>) -> bool {
        let (open, running) = (self.grouping.held(), self.running());
        let (flush, room) = self.shared.update(|state| {
            let tray = &mut state.trays[self.handlers.batcher];
            (tray.open, tray.running, tray.make_room) = (open, running, false);
            mem::swap(&mut tray.jobs, &mut self.arrived.0);
            mem::swap(&mut tray.outputs, &mut self.arrived.1);
            state.review_batches();
            let (flush, room) = (state.flushes(), state.budget.total / ROOM_FRACTION);
            let tray = &mut state.trays[self.handlers.batcher];
            tray.bell.listen(cx.waker());
            (flush, tray.make_room.then_some(room))
        });
        let (jobs, outputs) = &mut self.arrived;
        let arrived = !jobs.is_empty();
        self.grouping.add_all(jobs, outputs, |job| job.message.receipt().marks.has(Flag::Flush));
        if flush {
            self.grouping.flush();
        } else if let Some(room) = room {
            self.grouping.make_room(room);
        }
        self.queue_closed() || arrived
    }

    fn check_clock(&mut self, cx: &mut Context<'_>) -> bool {
        let retry = self.delayed.first_key_value().map(|(&(due, _), _)| due);
        if !self.alarm.rings(cx, self.grouping.next_due().into_iter().chain(retry).min()) {
            return false;
        }
        let now = Instant::now();
        let later = self.delayed.split_off(&(now, u64::MAX));
        for run in mem::replace(&mut self.delayed, later).into_values().rev() {
            self.waiting.push_front(run);
        }
        self.grouping.close_due(now);
        self.queue_closed();
        true
    }

    fn queue_closed(&mut self) -> bool {
        if self.grouping.closed.is_empty() {
            return false;
        }
        let (control, index) = (&self.shared.control, self.handlers.batcher);
        let now = Instant::now();
        self.shared.update(|state| {
            let tray = &mut state.trays[index];
            tray.open = self.grouping.held();
            for group in &self.grouping.closed {
                if let Ok(trigger) = group.cause {
                    tray.batches[trigger as usize] += 1;
                    tray.items += group.items.len() as u64;
                    control.meters.batch_closed(index, trigger, group.items.len());
                }
            }
            // Waiting for a batch to close is no stall, so the watch for one starts afresh.
            if self.inline.is_none() && self.spawned.is_empty() {
                let before = mem::replace(&mut state.last_progress, now);
                if now.saturating_duration_since(before) >= control.config.stall_timeout {
                    state.ring_intake();
                }
            }
        });
        // One handler with no retries takes the batches in order anyway.
        let may_overtake = self.config.concurrency > 1 || self.config.retry.attempts > 1;
        for Group { jobs, items, key, cause } in self.grouping.closed.drain(..) {
            let keys = jobs.iter().filter_map(|job| job.tag.key());
            let tickets = if may_overtake { self.turns.join(keys) } else { Tickets::default() };
            let (batcher, trigger) =
                (self.config.name.clone(), cause.clone().unwrap_or(Trigger::Flush));
            self.waiting.push_back(BatchRun {
                held: Held { shared: self.shared.clone(), jobs },
                behind: Held { shared: self.shared.clone(), jobs: Vec::new() },
                batch: Batch { items, failures: Vec::new(), batcher, key, trigger, attempt: 0 },
                doom: cause.err(),
                tickets,
            });
        }
        true
    }

    fn running(&self) -> usize {
        usize::from(self.inline.is_some()) + self.spawned.len()
    }

    /// Starts the batches that may start, and takes back those that are done. True if any did.
    fn drive(&mut self, cx: &mut Context<'_>) -> bool {
        let mut changed = false;
        loop {
            while self.running() < self.config.concurrency
                && let Some(next) =
                    self.waiting.iter().position(|run| self.turns.is_due(&run.tickets))
                && let Some(mut run) = self.waiting.remove(next)
            {
                let handlers = self.handlers.clone();
                let attempt = async move {
                    let again = run.attempt(&handlers).await;
                    (run, again)
                };
                match self.config.concurrency {
                    1 => self.inline = Some(Box::pin(attempt)),
                    _ => drop(self.spawned.spawn(attempt)),
                }
                changed = true;
            }
            let Some((run, again)) = self.poll_tried(cx) else { return changed };
            match again {
                Some(due) => {
                    self.delays += 1;
                    self.delayed.insert((due, self.delays), run);
                }
                None => self.turns.leave(run.tickets),
            }
            changed = true;
        }
    }

    fn poll_tried(&mut self, cx: &mut Context<'_>) -> Option<Tried<T, U>> {
        if let Some(attempt) = &mut self.inline {
            let Poll::Ready(tried) = attempt.poll_unpin(cx) else { return None };
            self.inline = None;
            return Some(tried);
        }
        if self.spawned.is_empty() {
            return None;
        }
        let Poll::Ready(Some(joined)) = self.spawned.poll_join_next(cx) else { return None };
        joined.map_err(|error| error.try_into_panic().map(|panic| resume_unwind(panic))).ok()
    }
}

impl<T: Send + 'static, U: Send + 'static> Drop for Collector<T, U> {
    fn drop(&mut self) {
        self.shared.abandon(self.grouping.drain());
        // The batches' own tasks hold messages too, so the supervisor must hear when they end.
        if !self.spawned.is_empty()
            && let Ok(runtime) = Handle::try_current()
        {
            let (shared, mut spawned) = (self.shared.clone(), mem::take(&mut self.spawned));
            spawned.abort_all();
            shared.lock().batch_tasks += 1;
            runtime.spawn(async move {
                spawned.shutdown().await;
                shared.update(|state| {
                    state.batch_tasks -= 1;
                    state.ring_supervisor();
                });
            });
        }
    }
}
