//! Where every message is. Plain state machines, with no async in them.

mod bell;
mod budget;
mod crew;
mod flow;
mod grouping;
mod keys;
mod schedule;
mod solo;
mod sprint;
mod turns;

pub(crate) use bell::Bell;
pub(crate) use budget::Budget;
pub(crate) use grouping::{Group, Grouping, KeyTable, Rules};
pub(crate) use schedule::Tag;
pub(crate) use turns::{Tickets, Turns};

use crate::{Failure, Message, Outcome, Report, Trigger, config::Config};
use bell::{Bells, Wakers};
use crew::Crew;
use schedule::Schedule;
use slab::Slab;
use std::{collections::VecDeque, mem};
use tokio::time::Instant;

pub(crate) type Job<T> = schedule::Job<Message<T>>;

/// Messages that were received together.
struct Arrival {
    at: Instant,
    lane: usize,
    left: usize,
}

/// The finished messages of one source, on their way to its settler.
pub(crate) struct Lane<T> {
    pub(crate) queue: Vec<Job<T>>,
    /// The places in the queue of those that did not succeed, and their outcomes.
    pub(crate) others: Vec<(usize, Outcome)>,
    pub(crate) bell: Bell,
    /// When the oldest of those queued, and of those being settled, was received.
    pub(crate) oldest: [Option<Instant>; 2],
}

/// What the pipeline shares with one batcher's collector.
pub(crate) struct Tray<T, U> {
    /// Processed messages, and beside them their outputs.
    pub(crate) jobs: Vec<Job<T>>,
    pub(crate) outputs: Vec<U>,
    pub(crate) bell: Bell,
    /// All the messages with this batcher, and those of them in open batches.
    pub(crate) held: usize,
    pub(crate) open: usize,
    /// The collector should close a batch early.
    pub(crate) make_room: bool,
    pub(crate) running: usize,
    /// Batches by [`Trigger`], and the items in them.
    pub(crate) batches: [u64; Trigger::ALL.len()],
    pub(crate) items: u64,
}

/// The successes that a soloist has left at the front of the ready queue. See `sprint`.
struct Sprint<T, U> {
    /// The worker that may add to them, or `usize::MAX`.
    runner: usize,
    count: usize,
    /// Where they go, if there are batchers, and their outputs for that.
    batcher: Option<usize>,
    outputs: Vec<U>,
    /// An empty buffer.
    spare: Vec<Job<T>>,
}

/// How far a pipeline is on its way to the end.
#[derive(Debug, Default)]
pub(crate) struct Phase {
    pub(crate) paused: bool,
    pub(crate) stopping: bool,
    /// No handle is left.
    pub(crate) detached: bool,
    /// Open batches need not wait for more input.
    pub(crate) hurried: bool,
    /// Half of the time to the deadline is gone: open batches wait for no processor either.
    pub(crate) late: bool,
    /// Messages go back rather than wait for the rate limit.
    pub(crate) impatient: bool,
    pub(crate) input_done: bool,
    /// The deadline has passed: nothing more is started.
    pub(crate) cut_off: bool,
    /// No message is held any more.
    pub(crate) ended: bool,
    /// The sources have terminated too.
    pub(crate) closed: bool,
    pub(crate) failure: Option<Failure>,
}

pub(crate) struct State<T, U> {
    pub(crate) budget: Budget,
    pub(crate) schedule: Schedule<Message<T>>,
    pub(crate) crew: Crew,
    pub(crate) phase: Phase,
    pub(crate) report: Report,
    pub(crate) bells: Bells,
    /// To be woken once the lock is released. A worker may leave them for a moment: see `pace`.
    pub(crate) wakers: Wakers,

    /// Received and not yet settled; of those, with the processors, and with the settlers.
    pub(crate) unsettled: usize,
    pub(crate) processing: usize,
    pub(crate) settling: usize,
    /// If a source waits to be asked, how many messages the others have been asked for.
    pub(crate) hungry_beside: Option<usize>,
    /// The rate limit's burst, and whether the limit is holding up a ready message.
    pub(crate) burst: Option<usize>,
    pub(crate) throttled: bool,
    pub(crate) last_progress: Instant,

    pub(crate) pushed: VecDeque<Message<T>>,
    /// Pushed and not yet received, whether in `pushed` or with the intake.
    pub(crate) arriving: usize,
    /// `None` without a `prepare` hook.
    pub(crate) unprepared: Option<VecDeque<Job<T>>>,
    pub(crate) preparing: usize,
    pub(crate) trays: Vec<Tray<T, U>>,
    /// Cancelled batchers whose handlers' tasks have not ended yet.
    pub(crate) batch_tasks: usize,
    /// One for each source, and a last one for pushed messages.
    pub(crate) lanes: Vec<Lane<T>>,
    /// Left by cancelled tasks.
    pub(crate) abandoned: Vec<Job<T>>,
    sprint: Sprint<T, U>,
    arrivals: Slab<Arrival>,
    failures_in_a_row: u64,
    failure_limit: u64,
}

impl<T, U> State<T, U> {
    pub(crate) fn new(config: &Config, sources: usize, prepares: bool) -> Self {
        let lane = |_| Lane {
            queue: Vec::new(),
            others: Vec::new(),
            bell: Bell::default(),
            oldest: [None; 2],
        };
        let tray = |_| {
            let (jobs, outputs, bell, held, open, make_room, running, batches, items) =
                Default::default();
            Tray { jobs, outputs, bell, held, open, make_room, running, batches, items }
        };
        let mut crew = Crew::default();
        crew.concurrency = config.concurrency;
        Self {
            budget: Budget::new(config, config.concurrency, sources),
            schedule: Schedule::new(),
            crew,
            phase: Phase::default(),
            report: Report::default(),
            bells: Bells::default(),
            wakers: Wakers::new(),
            unsettled: 0,
            processing: 0,
            settling: 0,
            hungry_beside: None,
            burst: config.rate_limit.map(|limit| limit.max_burst()),
            throttled: false,
            last_progress: Instant::now(),
            pushed: VecDeque::new(),
            arriving: 0,
            unprepared: prepares.then(VecDeque::new),
            preparing: 0,
            trays: config.batchers.iter().map(tray).collect(),
            batch_tasks: 0,
            lanes: (0..=sources).map(lane).collect(),
            abandoned: Vec::new(),
            sprint: Sprint {
                runner: usize::MAX,
                count: 0,
                batcher: None,
                outputs: Vec::new(),
                spare: Vec::new(),
            },
            arrivals: Slab::new(),
            failures_in_a_row: 0,
            failure_limit: config.max_consecutive_failures,
        }
    }

    /// How many more messages may be received.
    #[inline]
    pub(crate) fn room(&self) -> usize {
        let Budget { total, processors, .. } = self.usable_budget();
        processors.saturating_sub(self.processing).min(total.saturating_sub(self.unsettled))
    }

    /// While work passes the processors as fast as it comes, it cannot crowd out batches. One
    /// source may then deliver into the batchers' part too, in fewer and larger groups.
    #[inline]
    pub(crate) fn usable_budget(&self) -> Budget {
        let total = self.budget.total;
        if self.is_lifted() {
            Budget { total, processors: total, per_source: total }
        } else {
            self.budget
        }
    }

    #[inline]
    fn is_lifted(&self) -> bool {
        self.crew.solo_pays && self.lanes.len() == 2 && self.burst.is_none()
    }

    /// The smallest ask that is worth a trip to a source: any while the workers are short of work.
    #[inline]
    pub(crate) fn least_ask(&self) -> usize {
        if self.is_lifted() {
            // If that much is not freed at once, the solo runs dry and ends, and this with it.
            return self.budget.total.div_ceil(3);
        }
        let short = self.schedule.ready() < self.crew.concurrency || self.burst.is_some();
        if short { 1 } else { self.budget.per_source.div_ceil(2) }
    }

    /// Whether open batches should close now, as nothing is on its way to them or time is short.
    pub(crate) fn flushes(&self) -> bool {
        let phase = &self.phase;
        phase.late || (phase.input_done || phase.hurried) && self.processing + self.arriving == 0
    }

    /// From now on batches wait for no more input, nor messages for a permit.
    pub(crate) fn lose_patience(&mut self) {
        if !mem::replace(&mut self.phase.impatient, true) {
            (self.phase.hurried, self.throttled) = (true, false);
            self.review_batches();
        }
    }

    /// When the oldest unsettled message was received.
    pub(crate) fn oldest(&self) -> Option<Instant> {
        let settling = self.lanes.iter().flat_map(|lane| lane.oldest).flatten();
        self.arrivals.iter().map(|(_, arrival)| arrival.at).chain(settling).min()
    }

    pub(crate) fn ring_intake(&mut self) {
        self.bells.intake.ring(&mut self.wakers);
    }

    pub(crate) fn ring_supervisor(&mut self) {
        self.bells.supervisor.ring(&mut self.wakers);
    }

    /// Stops the pipeline, with `cause` as its result unless it has failed already.
    pub(crate) fn fail(&mut self, cause: Failure) {
        self.phase.failure.get_or_insert(cause);
        self.ring_supervisor();
    }
}
