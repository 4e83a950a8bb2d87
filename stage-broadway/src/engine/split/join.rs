use super::wholes::{Done, PartCause, Unsuccessful, Wholes};
use crate::{
    AckError, Outcome,
    engine::{
        link::{
            Eligibility, Exit, Held, Job, Stop, SwapLock, Tag, Waiter, Wakers, by_source,
            can_go_back,
        },
        node::{Node, Snapshot},
        order::Order,
        policy::{Policy, Site},
        room::{Budget, Congestion, Leaving, PartRoom, SharedRoom},
        wiring::Wiring,
    },
};
use parking_lot::Mutex;
use smallvec::SmallVec;
use stage_core::host::{self, BulkSettlement, PartEnd, Receipt};
use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    task::Context,
};

/// Keeps each message while its parts go on, and passes it to its settler when they have ended.
pub(crate) struct Join<T> {
    /// `None` once the pipeline has given up on them.
    wholes: Mutex<Option<Wholes<T>>>,
    /// Some are failing, or there are none any more.
    has_exceptions: AtomicBool,
    failed: Mutex<TroubledQueue<T>>,
    /// Spares an allocation for each group of messages that succeed.
    buffer: SwapLock<Vec<Job<T>>>,
    /// Calls that are passing messages on. The task does not end before they have.
    passing: AtomicUsize,
    closed: AtomicBool,
    pub(super) exit: Arc<dyn Exit<T>>,
    pub(super) policy: Arc<Policy>,

    /// Where parts fail that are in no step or batcher, as with the reader of a stream.
    pub(super) site: Arc<Site>,
    budget: Arc<Budget>,
    rooms: Arc<[Arc<PartRoom>]>,
    pub(super) congestion: Arc<Congestion>,
    /// Messages whose parts have ended, and that the task has yet to conclude.
    with_policy: AtomicUsize,
    order: Arc<Order>,
    stop: Arc<Stop>,
}

/// A message that has failed, or of which a part was dropped, on its way to the policy.
pub(super) struct Troubled<T> {
    pub(super) held: Held<T>,
    pub(super) outcome: Outcome,
    pub(super) cause: Option<PartCause>,
}

/// Those, and the task that sees to them.
struct TroubledQueue<T> {
    messages: Vec<Troubled<T>>,
    task: Waiter,
    task_has_ended: bool,
}

/// Parts that a level no longer counts: that level, and how many there are of each source.
type Ended<'a> = (usize, &'a [(u32, usize)]);

/// What those that make more parts need of the join.
pub(crate) trait PartCounter: Send + Sync {
    /// Counts new parts of a level, before they go on.
    fn add(&self, level: usize, parts: &[Job<()>]);

    /// How many parts the whole of this one has.
    fn siblings(&self, part: Tag) -> usize;
}

impl<T: Send + 'static> Join<T> {
    pub(crate) fn new(wiring: &Wiring<T>, site: Arc<Site>) -> Arc<Self> {
        let failed =
            TroubledQueue { messages: Vec::new(), task: Waiter::default(), task_has_ended: false };
        Arc::new(Self {
            wholes: Mutex::new(Some(Wholes::new())),
            has_exceptions: false.into(),
            failed: Mutex::new(failed),
            buffer: SwapLock::default(),
            passing: 0.into(),
            closed: false.into(),
            exit: wiring.exit.clone(),
            policy: wiring.policy.clone(),
            site,
            budget: wiring.budget.clone(),
            rooms: wiring.part_rooms.clone(),
            congestion: wiring.congestion.clone(),
            with_policy: 0.into(),
            order: wiring.order.clone(),
            stop: wiring.stop.clone(),
        })
    }

    /// The exit for the parts of a level, or with `None`, for those that no level counts any more.
    pub(crate) fn exit(self: &Arc<Self>, level: Option<usize>) -> Arc<dyn Exit<()>> {
        Arc::new(PartExit { join: self.clone(), level })
    }

    /// Keeps these messages, and gives a part for each. False if it is too late for that.
    pub(crate) fn keep(&self, jobs: &mut Vec<Job<T>>, parts: &mut Vec<Job<()>>) -> bool {
        if let Some(wholes) = &mut *self.wholes.lock() {
            parts.extend(jobs.drain(..).map(|job| wholes.insert(job)));
        }
        if !jobs.is_empty() {
            self.exit.abandon(mem::take(jobs));
            return false;
        }
        self.rooms[0].add(by_source(parts));
        self.budget.leave_steps(by_source(parts).map(|(source, all)| Leaving {
            source,
            first: 0,
            all,
        }));
        true
    }

    /// No more messages will come.
    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.tell_task(Vec::new());
    }

    /// Makes a `change` in which so many `parts` of a level end, and passes on the messages that
    /// are then done.
    #[inline]
    fn update(&self, parts: Ended<'_>, change: impl FnOnce(&mut Wholes<T>, &mut Done<T>)) {
        self.passing.fetch_add(1, SeqCst);
        let mut others = self.apply(parts, change);
        while !others.is_empty() {
            let released = self.pass_on_others(others);
            let resolve = |wholes: &mut Wholes<T>, done: &mut Done<T>| {
                released.into_iter().for_each(|tag| wholes.resolve(tag, done));
            };
            others = self.apply((0, &[]), resolve);
        }
        if self.passing.fetch_sub(1, SeqCst) == 1 && self.closed.load(SeqCst) {
            self.tell_task(Vec::new());
        }
    }

    /// Gives the messages that are done and have not succeeded.
    #[inline]
    fn apply(
        &self,
        (level, parts): Ended<'_>,
        change: impl FnOnce(&mut Wholes<T>, &mut Done<T>),
    ) -> Vec<Unsuccessful<T>> {
        let mut done = Done::new(mem::take(&mut self.buffer.lock()));
        let mut guard = self.wholes.lock();
        let Some(wholes) = &mut *guard else { return Vec::new() };
        change(wholes, &mut done);
        if self.has_exceptions.load(SeqCst) != wholes.has_failing() {
            self.has_exceptions.store(wholes.has_failing(), SeqCst);
        }
        drop(guard);

        if !parts.is_empty() {
            self.rooms[level].end(parts.iter().copied(), level > 0 && done.len() == 0);
        }
        // While there is room for waiting, the first flatten limits a message's parts of all levels.
        if let Some(first) = self.rooms.get(1).filter(|_| level != 1)
            && self.congestion.parked_limit() > 0
        {
            first.review();
        }
        self.congestion.add_parked(done.more_behind);
        self.policy.count_successes(&self.site, self.site.epoch(), done.succeeded.len());
        self.exit.succeed(&mut done.succeeded);
        *self.buffer.lock() = done.succeeded;
        if done.changed {
            self.stop.changes().announce();
        }
        done.others
    }

    /// Gives the tags of those that have gone straight to their settler.
    #[cold]
    fn pass_on_others(&self, others: Vec<Unsuccessful<T>>) -> Vec<Tag> {
        let (mut failed, mut released) = (Vec::new(), Vec::new());
        for Unsuccessful { job, outcome, cause } in others {
            let is_held = job.tag.key().is_some() && Receipt::of(&job.message).has_dropped_part();
            if outcome.failure().is_some() || is_held {
                failed.push(Troubled { held: Held::new(&self.exit, vec![job]), outcome, cause });
            } else {
                released.push((job, outcome));
            }
        }
        if !failed.is_empty() {
            self.with_policy.fetch_add(failed.len(), SeqCst);
            self.tell_task(failed);
        }
        let tags = released.iter().map(|(job, _)| job.tag).collect();
        self.exit.conclude(released);
        tags
    }

    /// Changes the messages, unless the pipeline has given up on them.
    pub(super) fn with_wholes<R>(&self, change: impl FnOnce(&mut Wholes<T>) -> R) -> Option<R> {
        self.wholes.lock().as_mut().map(change)
    }

    /// The later messages of its key need not wait to learn whether this one goes back.
    pub(super) fn set_going_back(&self, tag: Tag) {
        self.update((0, &[]), |wholes, done| wholes.set_going_back(tag, done));
    }

    pub(super) fn conclude(&self, job: Job<T>, outcome: Outcome) {
        let tag = job.tag;
        self.exit.conclude(vec![(job, outcome)]);
        self.with_policy.fetch_sub(1, SeqCst);
        self.update((0, &[]), |wholes, done| wholes.resolve(tag, done));
    }

    fn tell_task(&self, mut messages: Vec<Troubled<T>>) {
        let mut failed = self.failed.lock();
        if !failed.task_has_ended {
            failed.messages.append(&mut messages);
        }
        let task = failed.task.take();
        drop(failed);
        Wakers::wake_one(task);
    }

    /// For the join's task: the messages that it has yet to see to. It is woken when there are more.
    pub(super) fn take_troubled(&self, cx: &Context<'_>) -> Vec<Troubled<T>> {
        let mut failed = self.failed.lock();
        failed.task.register(cx);
        mem::take(&mut failed.messages)
    }

    /// Whether every message has gone to its settler, and no more will come.
    pub(super) fn is_drained(&self) -> bool {
        self.closed.load(SeqCst)
            && self.wholes.lock().as_ref().is_none_or(Wholes::is_empty)
            && self.passing.load(SeqCst) == 0
    }
}

impl<T> Join<T> {
    /// Its task is gone, so the messages are handed back.
    pub(super) fn abandon_all(&self) {
        let wholes = self.wholes.lock().take();
        self.has_exceptions.store(true, SeqCst);
        self.exit.abandon(wholes.map(Wholes::into_jobs).unwrap_or_default());
        let mut failed = self.failed.lock();
        failed.task_has_ended = true;
        let messages = mem::take(&mut failed.messages);
        drop(failed);
        drop(messages);
    }
}

impl<T: Send> Node for Join<T> {
    fn report(&self, snapshot: &mut Snapshot) {
        if let Some(wholes) = &*self.wholes.lock() {
            snapshot.in_parts = wholes.len();
            snapshot.with_policy = self.with_policy.load(SeqCst);
        }
    }
}

impl<T: Send> PartCounter for Join<T> {
    fn siblings(&self, part: Tag) -> usize {
        self.wholes.lock().as_ref().map_or(0, |wholes| wholes.parts(part.arrival))
    }

    fn add(&self, level: usize, parts: &[Job<()>]) {
        if let Some(wholes) = &mut *self.wholes.lock() {
            for same in parts.chunk_by(|a, b| a.tag.arrival == b.tag.arrival) {
                wholes.add_parts(same[0].tag.arrival, same.len());
            }
        }
        self.rooms[level].add(by_source(parts));
    }
}

/// Hears from the reader of a stream.
impl<T: Send + 'static> host::Wholes for Join<T> {
    fn end_part(&self, slot: u64, end: PartEnd, settlement: &mut BulkSettlement) {
        let mut too_late = true;
        self.update((0, &[]), |wholes, done| {
            too_late = false;
            wholes.end_part(slot as u32, end, done);
            done.receipts().for_each(|whole| settlement.wait_for(whole));
        });
        if too_late {
            settlement
                .refuse(AckError::new("its pipeline has ended, and has released the message"));
        }
    }
}

struct PartExit<T> {
    join: Arc<Join<T>>,
    level: Option<usize>,
}

fn end_part<T>(wholes: &mut Wholes<T>, part: &mut Job<()>, outcome: Outcome, done: &mut Done<T>) {
    let slot = part.tag.arrival;
    let end = Receipt::of_mut(&mut part.message).end_part(outcome, wholes.receipt(slot));
    wholes.end_part(slot, end, done);
}

impl<T: Send + 'static> Exit<()> for PartExit<T> {
    fn has_exceptions(&self) -> bool {
        self.join.has_exceptions.load(SeqCst) || self.join.order.has_recalls()
    }

    fn eligibility(&self, receipt: &Receipt, tag: Tag) -> Eligibility {
        if receipt.is_lost() {
            return Eligibility::Withdrawn;
        }
        if !self.has_exceptions() {
            return Eligibility::Eligible;
        }
        let Some(wholes) = &*self.join.wholes.lock() else { return Eligibility::Withdrawn };
        match wholes.eligibility(tag.arrival) {
            Eligibility::Eligible
                if can_go_back(receipt) && self.join.order.is_recalled(wholes.tag(tag.arrival)) =>
            {
                Eligibility::Withdrawn
            }
            Eligibility::Suspended if can_go_back(receipt) && wholes.is_going_back(tag.arrival) => {
                Eligibility::Withdrawn
            }
            eligibility => eligibility,
        }
    }

    fn succeed(&self, parts: &mut Vec<Job<()>>) {
        if parts.is_empty() {
            return;
        }
        let counted =
            SmallVec::<[_; 4]>::from_iter(self.level.iter().flat_map(|_| by_source(parts)));
        self.join.update((self.level.unwrap_or(0), &counted), |wholes, done| {
            for same in parts.chunk_by_mut(|a, b| a.tag.arrival == b.tag.arrival) {
                if same.iter().all(|part| Receipt::of(&part.message).is_plain()) {
                    wholes.end_parts(same[0].tag.arrival, same.len(), done);
                } else {
                    same.iter_mut()
                        .for_each(|part| end_part(wholes, part, Outcome::Succeeded, done));
                }
            }
        });
        parts.clear();
    }

    fn conclude(&self, mut parts: Vec<(Job<()>, Outcome)>) {
        let sources = parts.iter().map(|(part, _)| (part.tag.source, 1));
        let counted = Vec::from_iter(sources.filter(|_| self.level.is_some()));
        self.join.update((self.level.unwrap_or(0), &counted), |wholes, done| {
            parts
                .iter_mut()
                .for_each(|(part, outcome)| end_part(wholes, part, outcome.clone(), done));
        });
    }

    /// Their wholes are handed back when the join's task is cancelled.
    fn abandon(&self, _: Vec<Job<()>>) {}
}
