use super::{
    context::{Context, extract_others},
    grouping::Closed,
};
use crate::{
    Batch, Failure, Outcome, Trigger,
    batch::Override,
    engine::{
        exit::Held,
        job::{Job, discard, discard_all},
    },
};
use foldhash::HashSet;
use stage_core::host::Receipt;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::{Instrument, Span};

/// A closed batch, from its first try to its last.
pub(super) struct ClosedBatch<T, U> {
    pub(super) number: u64,
    /// How often it has been a probe of an open circuit breaker.
    pub(super) probes: u32,
    /// The messages of the batch's items, in the same order.
    pub(super) held: Held<T>,
    /// Messages that succeeded behind a failed one of their key. They share its fate.
    pub(super) behind: Held<T>,
    pub(super) batch: Batch<U>,
    /// How each item last failed, while it waits for another try.
    pub(super) last_failures: Vec<Failure>,
    /// Why it fails without a try, as an overweight item does.
    refusal: Option<Failure>,
    /// How many items it had when it was closed, and the most that it can weigh.
    full: usize,
    weight: u64,
}

/// A try of a batch.
pub(super) struct Try {
    /// `Ok` also if single items have failed.
    pub(super) result: Result<(), Failure>,
    /// `None` if the handler was not called.
    pub(super) latency: Option<Duration>,
    pub(super) span: Span,
}

impl<T, U> ClosedBatch<T, U> {
    pub(super) fn new(
        Closed { jobs, items, key, cause, weight, .. }: Closed<Job<T>, U>,
        context: &Context<T, U>,
    ) -> Self {
        let (batcher, trigger) =
            (context.config.name.clone(), cause.clone().unwrap_or(Trigger::Flush));
        let (size, redelivered, overrides, failures, attempt) = Default::default();
        Self {
            number: context.next_number(),
            probes: 0,
            full: jobs.len(),
            held: Held::new(&context.wiring.exit, jobs),
            behind: Held::new(&context.wiring.exit, Vec::new()),
            batch: Batch {
                items,
                size,
                redelivered,
                overrides,
                failures,
                batcher,
                key,
                trigger,
                attempt,
            },
            last_failures: Vec::new(),
            refusal: cause.err(),
            weight,
        }
    }

    /// Its messages that are not yet with a settler.
    pub(super) fn len(&self) -> usize {
        self.held.jobs.len() + self.behind.jobs.len()
    }

    /// Those of its items.
    pub(super) fn jobs(&self) -> &[Job<T>] {
        &self.held.jobs
    }

    pub(super) fn keys(&self) -> Vec<u32> {
        self.held.jobs.iter().filter_map(|job| job.tag.batch_order_key()).collect()
    }

    /// The share of its items that it still has.
    pub(super) fn fullness(&self) -> f64 {
        (self.len() as f64 / self.full as f64).min(1.0)
    }

    fn is_untried(&self) -> bool {
        self.batch.attempt == 0 && self.refusal.is_none()
    }

    /// Makes a batch of the items that do not stay.
    pub(super) fn split_off(&mut self, stays: &[bool], context: &Context<T, U>) -> Self {
        let jobs = extract_others(&mut self.held.jobs, stays).collect();
        let items = extract_others(&mut self.batch.items, stays).collect();
        let (key, cause) = (self.batch.key.clone(), Ok(self.batch.trigger));
        let closed = Closed { jobs, items, key, cause, weight: self.weight, due: None };
        let mut free = Self::new(closed, context);
        free.batch.attempt = self.batch.attempt;
        free.last_failures.extend(extract_others(&mut self.last_failures, stays));
        if !self.behind.jobs.is_empty() {
            let staying = HashSet::from_iter(self.held.jobs.iter().map(|job| job.tag.key()));
            let goes = |job: &mut Job<T>| !staying.contains(&job.tag.key());
            free.behind.jobs.extend(self.behind.jobs.extract_if(.., goes));
        }
        free
    }

    /// Whether the items of the `next` batch would make a valid batch with its own.
    pub(super) fn can_take(&self, next: &Self, context: &Context<T, U>) -> bool {
        let same_key = match (&self.batch.key, &next.batch.key) {
            (Some(own), Some(other)) => Arc::ptr_eq(own, other),
            (own, other) => own.is_none() && other.is_none(),
        };
        same_key
            && self.is_untried()
            && next.is_untried()
            && next.behind.jobs.is_empty()
            && self.probes == 0
            && self.behind.jobs.is_empty()
            && !context.has_close_rule
            && self.len() + next.len() <= context.config.size
            && context
                .config
                .weight
                .is_none_or(|limit| self.weight.saturating_add(next.weight) <= limit)
    }

    pub(super) fn take_in(&mut self, mut next: Self) {
        self.held.jobs.append(&mut next.held.jobs);
        self.batch.items.append(&mut next.batch.items);
        self.weight = self.weight.saturating_add(next.weight);
    }

    /// Moves the messages that are withdrawn to those that are `released`.
    pub(super) fn withdraw(
        &mut self,
        context: &Context<T, U>,
        released: &mut Vec<(Job<T>, Outcome)>,
    ) {
        if !self.last_failures.is_empty() {
            let mut pairs =
                Vec::from_iter(self.batch.items.drain(..).zip(self.last_failures.drain(..)));
            context.withdraw(&mut self.held.jobs, &mut pairs, released);
            (self.batch.items, self.last_failures) = pairs.into_iter().unzip();
        } else {
            context.withdraw(&mut self.held.jobs, &mut self.batch.items, released);
        }
        context.withdraw::<()>(&mut self.behind.jobs, &mut Vec::new(), released);
    }

    /// Calls the handler. If every item succeeds, this also passes the messages on.
    pub(super) async fn attempt(&mut self, context: &Context<T, U>) -> Try {
        let Context { config, wiring, .. } = context;
        self.last_failures.clear();
        let is_plain = self.held.jobs.iter().all(|job| Receipt::of(&job.message).is_unremarkable());
        if context.has_exceptions() || !is_plain {
            let mut released = Vec::new();
            self.withdraw(context, &mut released);
            context.conclude(released);
        }
        (self.batch.attempt, self.batch.size) = (self.batch.attempt + 1, self.batch.len());
        let span = tracing::info_span!(
            parent: &wiring.span,
            "batch",
            batcher = &*config.name,
            size = self.batch.len(),
            trigger = self.batch.trigger.as_str(),
            attempt = self.batch.attempt,
        );
        if !is_plain {
            self.note_details(&span);
        }
        let (result, latency) = match self.refusal.take() {
            Some(failure) => (Err(failure), None),
            None if self.batch.is_empty() => (Ok(()), None),
            None => {
                let began = Instant::now();
                let call = context.handler.call(&mut self.batch, config.handler_timeout);
                let (result, latency) = (call.instrument(span.clone()).await, began.elapsed());
                context.duration.record(latency);
                (result, Some(latency))
            }
        };
        self.apply_overrides();
        if result.is_ok() && self.batch.failures.is_empty() {
            self.succeed(context);
        }
        Try { result, latency, span }
    }

    /// Links the batch's span to those of its messages, and notes which are redeliveries.
    fn note_details(&mut self, span: &Span) {
        let jobs = self.held.jobs.iter();
        let mut own =
            Vec::from_iter(jobs.clone().filter_map(|job| Receipt::of(&job.message).span()?.id()));
        own.sort_unstable_by_key(|id| id.into_u64());
        own.dedup();
        own.into_iter().for_each(|id| _ = span.follows_from(id));
        let redelivered = jobs.enumerate().filter(|(_, job)| job.message.is_redelivered());
        self.batch.redelivered.extend(redelivered.map(|(index, _)| index));
    }

    #[inline]
    fn apply_overrides(&mut self) {
        self.batch.redelivered.clear();
        for (index, change) in self.batch.overrides.drain(..) {
            let message = &mut self.held.jobs[index].message;
            match change {
                Override::OnSuccess(action) => message.on_success(action),
                Override::OnFailure(action) => message.on_failure(action),
            }
        }
    }

    fn succeed(&mut self, context: &Context<T, U>) {
        let jobs = &mut self.held.jobs;
        if !self.behind.jobs.is_empty() {
            jobs.append(&mut self.behind.jobs);
            jobs.sort_by_key(|job| job.tag.serial);
        }
        context.wiring.exit.succeed(jobs);
        discard_all(&mut self.batch.items);
    }
}

impl<T, U> Drop for ClosedBatch<T, U> {
    fn drop(&mut self) {
        discard_all(&mut self.batch.items);
        discard(self.batch.key.take());
    }
}
