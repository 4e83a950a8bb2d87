use super::{
    context::{BatchContext, extract_others},
    grouping::Closed,
};
use crate::{
    Batch, Failure, Outcome, Trigger,
    contained::ContainedVec,
    engine::{
        link::{Held, Job},
        policy::Finding,
    },
};
use stage_core::{contain::discard, host::Receipt};
use std::sync::Arc;

/// The fullness of a batch that has all its items.
pub(super) const FULL: usize = 1 << 12;

/// A closed batch, from its first try to its last.
pub(super) struct ClosedBatch<T, U> {
    /// What is left of a batch after a try has its number, and may be put together again.
    pub(super) number: u64,
    /// How often it has been a probe of an open circuit breaker.
    pub(super) probes: u32,
    /// The messages of the batch's items, in the same order.
    pub(super) held: Held<T>,
    pub(super) batch: Batch<U>,
    /// What its last try has shown of each item, while it waits for another.
    pub(super) findings: Vec<Finding>,
    /// Its next try is a new delivery of its messages.
    pub(super) is_redelivery: bool,
    /// Why it fails without a try, as an overweight item does.
    pub(super) refusal: Option<Failure>,
    /// How many items it had when it was closed, and the most that it can weigh.
    full: usize,
    weight: u64,
}

impl<T, U> ClosedBatch<T, U> {
    pub(super) fn new(
        Closed { jobs, items, key, cause, weight, .. }: Closed<Job<T>, U>,
        context: &BatchContext<T, U>,
    ) -> Self {
        let trigger = cause.clone().unwrap_or(Trigger::Flush);
        Self {
            number: context.next_number(),
            probes: 0,
            full: jobs.len(),
            held: Held::new(&context.wiring.exit, jobs),
            batch: Batch::of(items, context.config.name.clone(), key, trigger),
            findings: Vec::new(),
            is_redelivery: false,
            refusal: cause.err(),
            weight,
        }
    }

    /// An untried batch with no items, for some of this one's.
    pub(super) fn sibling(&self, context: &BatchContext<T, U>) -> Self {
        let Batch { batcher, key, trigger, .. } = &self.batch;
        Self {
            held: Held::new(&context.wiring.exit, Vec::new()),
            batch: Batch::of(ContainedVec::default(), batcher.clone(), key.clone(), *trigger),
            findings: Vec::new(),
            is_redelivery: false,
            refusal: None,
            ..*self
        }
    }

    pub(super) fn len(&self) -> usize {
        self.held.jobs.len()
    }

    pub(super) fn push(&mut self, job: Job<T>, item: U) {
        self.held.jobs.push(job);
        self.batch.items.push(item);
    }

    /// Those of its items.
    pub(super) fn jobs(&self) -> &[Job<T>] {
        &self.held.jobs
    }

    pub(super) fn keys(&self) -> Vec<u32> {
        self.held.jobs.iter().filter_map(|job| job.tag.batch_order_key()).collect()
    }

    /// The share of its items that it still has, out of [`FULL`].
    pub(super) fn fullness(&self) -> usize {
        (self.len() * FULL).div_ceil(self.full.max(1)).min(FULL)
    }

    pub(super) fn is_untried(&self) -> bool {
        self.batch.attempt == 0 && self.refusal.is_none() && !self.is_redelivery
    }

    /// Makes a batch of the items that do not stay.
    pub(super) fn split_off(&mut self, stays: &[bool], context: &BatchContext<T, U>) -> Self {
        let jobs = extract_others(&mut self.held.jobs, stays).collect();
        let items = extract_others(&mut self.batch.items, stays).collect();
        let (key, cause) = (self.batch.key.clone(), Ok(self.batch.trigger));
        let closed = Closed { jobs, items, key, cause, weight: self.weight, due: None };
        let mut free = Self::new(closed, context);
        (free.batch.attempt, free.is_redelivery) = (self.batch.attempt, self.is_redelivery);
        free.findings.extend(extract_others(&mut self.findings, stays));
        free
    }

    /// Whether the items of the `next` batch would make a valid batch with its own.
    pub(super) fn can_take(&self, next: &Self, context: &BatchContext<T, U>) -> bool {
        let same_key = match (&self.batch.key, &next.batch.key) {
            (Some(own), Some(other)) => Arc::ptr_eq(own, other),
            (own, other) => own.is_none() && other.is_none(),
        };
        same_key
            && self.is_untried()
            && next.is_untried()
            && self.probes == 0
            && !self
                .jobs()
                .iter()
                .chain(next.jobs())
                .any(|job| Receipt::of(&job.message).is_alone())
            && !context.has_close_rule
            && self.len() + next.len() <= context.config.size
            && context
                .config
                .weight
                .is_none_or(|limit| self.weight.saturating_add(next.weight) <= limit)
    }

    pub(super) fn take_in(&mut self, mut next: Self, context: &BatchContext<T, U>) {
        self.held.jobs.append(&mut next.held.jobs);
        self.batch.items.append(&mut next.batch.items);
        self.findings.append(&mut next.findings);
        if self.number != next.number {
            (self.number, self.weight) =
                (context.next_number(), self.weight.saturating_add(next.weight));
        }
    }

    /// Moves the messages that are withdrawn to those that are `released`.
    pub(super) fn withdraw(
        &mut self,
        context: &BatchContext<T, U>,
        released: &mut Vec<(Job<T>, Outcome)>,
    ) {
        if !self.findings.is_empty() {
            let mut pairs = Vec::from_iter(self.batch.items.drain(..).zip(self.findings.drain(..)));
            context.withdraw(&mut self.held.jobs, &mut pairs, released);
            (*self.batch.items, self.findings) = pairs.into_iter().unzip();
        } else {
            context.withdraw(&mut self.held.jobs, &mut self.batch.items, released);
        }
    }
}

impl<T, U> Drop for ClosedBatch<T, U> {
    fn drop(&mut self) {
        discard(self.batch.key.take());
    }
}
