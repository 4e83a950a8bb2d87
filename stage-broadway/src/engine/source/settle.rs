use super::inlet::Inlet;
use crate::{
    Outcome,
    contained::ContainedVec,
    engine::{
        link::{
            Eligibility, Exit, Job, Phase, Restart, Stop, Tag, Waiter, Wakers, append, can_go_back,
        },
        order::Order,
        room::Congestion,
    },
};
use parking_lot::Mutex;
use stage_core::host::Receipt;
use std::{
    mem,
    sync::Arc,
    task::{Context, Poll},
};

/// Takes finished messages from the steps and batchers, and queues them by source.
pub(crate) struct Settle<T> {
    /// One for each source, and a last one for pushed messages.
    queues: Vec<Mutex<SettleQueue<T>>>,
    /// Left by tasks that the deadline cancelled. `None` once those have been handed back.
    abandoned: Mutex<Option<Vec<Job<T>>>>,
    /// Keeps a recalled message from being queued before the one that has recalled it.
    concluding: Mutex<()>,
    inlet: Arc<Inlet<T>>,
    congestion: Arc<Congestion>,
    order: Arc<Order>,
    stop: Arc<Stop>,
}

struct SettleQueue<T> {
    finished: Finished<T>,
    phase: Phase,
    settler: Waiter,
}

/// Messages in the order in which they finished.
pub(super) struct Finished<T> {
    pub(super) jobs: ContainedVec<Job<T>>,
    /// The places of those that did not succeed, and their outcomes.
    pub(super) others: Vec<(usize, Outcome)>,
}

impl<T> Default for Finished<T> {
    fn default() -> Self {
        Self { jobs: ContainedVec::default(), others: Vec::new() }
    }
}

impl<T: Send> Settle<T> {
    pub(crate) fn new(
        inlet: Arc<Inlet<T>>,
        congestion: Arc<Congestion>,
        order: Arc<Order>,
        stop: Arc<Stop>,
    ) -> Self {
        let queue = |_| {
            let (finished, settler) = Default::default();
            Mutex::new(SettleQueue { finished, phase: Phase::Open, settler })
        };
        Self {
            queues: (0..=inlet.sources().len()).map(queue).collect(),
            abandoned: Mutex::new(Some(Vec::new())),
            concluding: Mutex::new(()),
            inlet,
            congestion,
            order,
            stop,
        }
    }

    #[inline]
    pub(crate) fn order(&self) -> &Order {
        &self.order
    }

    /// Fits an outcome to its key's order. True if the message goes back, and recalls later ones.
    fn keep_order(&self, Job { message, tag }: &mut Job<T>, outcome: &mut Outcome) -> bool {
        let receipt = Receipt::of(message);
        // A success must not overtake an earlier message that will come again.
        if outcome.is_success() && self.order.is_recalled(*tag) && can_go_back(receipt) {
            *outcome = Outcome::Released;
        }
        tag.key().is_some()
            && receipt.goes_back(outcome)
            && self.order.recall(tag, !receipt.is_lost())
    }

    /// Changes a source's queue, and wakes its settler.
    #[inline]
    fn update(&self, source: u32, change: impl FnOnce(&mut SettleQueue<T>)) {
        let mut queue = self.queues[source as usize].lock();
        change(&mut queue);
        let settler = queue.settler.take();
        let too_late = (queue.phase == Phase::Ended).then(|| mem::take(&mut queue.finished));
        drop(queue);
        Wakers::wake_one(settler);
        if let Some(finished) = too_late {
            self.drop_unsettled(finished.jobs);
        }
    }

    /// For a source's settler: swaps `empty` for the queue. False once no more will come.
    pub(super) fn poll_take(
        &self,
        cx: &Context<'_>,
        source: usize,
        empty: &mut Finished<T>,
    ) -> Poll<bool> {
        let mut queue = self.queues[source].lock();
        if queue.finished.jobs.is_empty() && queue.phase == Phase::Open {
            queue.settler.register(cx);
            return Poll::Pending;
        }
        mem::swap(&mut queue.finished, empty);
        Poll::Ready(!empty.jobs.is_empty())
    }

    /// Releases what was abandoned, oldest first, and lets the settlers end when they are done.
    pub(crate) fn close(&self) {
        let mut jobs = self.abandoned.lock().take().unwrap_or_default();
        jobs.sort_unstable_by_key(|job| job.tag.serial);
        self.conclude(jobs.into_iter().map(|job| (job, Outcome::Released)).collect());
        self.advance(Phase::Closed);
    }

    /// No settler is left. Whatever is here, or still comes, is dropped, which requeues it.
    pub(crate) fn end(&self) {
        self.advance(Phase::Ended);
        self.close();
    }

    fn advance(&self, phase: Phase) {
        for source in 0..self.queues.len() as u32 {
            self.update(source, |queue| queue.phase = queue.phase.max(phase));
        }
    }

    #[cold]
    fn drop_unsettled(&self, jobs: ContainedVec<Job<T>>) {
        self.order.leave(&Vec::from_iter(jobs.iter().filter_map(|job| job.tag.key())));
    }
}

impl<T: Send> Exit<T> for Settle<T> {
    fn has_exceptions(&self) -> bool {
        self.order.has_recalls()
    }

    fn eligibility(&self, receipt: &Receipt, tag: Tag) -> Eligibility {
        let goes_back = receipt.is_lost() || self.order.is_recalled(tag) && can_go_back(receipt);
        if goes_back { Eligibility::Withdrawn } else { Eligibility::Eligible }
    }

    fn succeed(&self, jobs: &mut Vec<Job<T>>) {
        let Some(source) = jobs.first().map(|job| job.tag.source) else { return };
        let upsets_order = |Job { message, tag }: &Job<T>| {
            self.order.is_recalled(*tag) || Receipt::of(message).goes_back(&Outcome::Succeeded)
        };
        let mut keyed = jobs.iter().filter(|job| job.tag.key().is_some());
        let mixed = jobs.iter().fold(0, |others, job| others | (job.tag.source ^ source)) != 0;
        if mixed || self.order.is_in_use() && keyed.any(upsets_order) {
            return self.conclude(jobs.drain(..).map(|job| (job, Outcome::Succeeded)).collect());
        }

        self.congestion.add_settling(jobs.len() as isize);
        self.update(source, |queue| append(&mut queue.finished.jobs, jobs));
    }

    fn conclude(&self, mut all: Vec<(Job<T>, Outcome)>) {
        let restarted = Vec::from_iter(all.extract_if(.., |(_, outcome)| Restart::is(outcome)));
        let refused = restarted.into_iter().filter_map(|(job, _)| self.inlet.restart(job).err());
        all.extend(refused.map(|job| (job, Outcome::Released)));
        self.congestion.add_settling(all.len() as isize);
        let turn = self.concluding.lock();
        let mut has_recalled = false;
        for (job, outcome) in &mut all {
            has_recalled |= self.keep_order(job, outcome);
        }
        all.sort_by_key(|(job, _)| job.tag.source);
        let (mut all, mut queues) = (all.into_iter().peekable(), Vec::new());
        while let Some(source) = all.peek().map(|(job, _)| job.tag.source) {
            let finished = &mut self.queues[source as usize].lock().finished;
            while let Some((job, outcome)) = all.next_if(|(job, _)| job.tag.source == source) {
                if !outcome.is_success() {
                    finished.others.push((finished.jobs.len(), outcome));
                }
                finished.jobs.push(job);
            }
            queues.push(source);
        }
        drop(turn);
        queues.into_iter().for_each(|source| self.update(source, |_| ()));
        if has_recalled {
            self.stop.changes().announce();
        }
    }

    fn abandon(&self, mut jobs: Vec<Job<T>>) {
        if !jobs.is_empty() {
            if let Some(abandoned) = &mut *self.abandoned.lock() {
                abandoned.append(&mut jobs);
            }
            self.drop_unsettled(jobs.into());
        }
    }
}
