//! One try of a batch: a call of its handler, and if that fails as a whole, the search for culprits.

use super::{closed::ClosedBatch, context::BatchContext};
use crate::{
    Batch, Failure,
    batch::Override,
    engine::{
        link::{Halt, Job},
        policy::{Finding, Search},
    },
};
use stage_core::{contain::Contained, host::Receipt};
use std::{mem, time::Duration};
use tokio::time::Instant;
use tracing::{Instrument, Span};

/// An item of a batch, unless its handler has taken it.
pub(super) type ItemSlot<U> = Option<Contained<U>>;

/// A try of a batch.
pub(super) struct Attempt<U> {
    /// One for each message, or none if all have succeeded. Those have then been passed on.
    pub(super) findings: Vec<Finding>,
    /// The item beside each finding.
    pub(super) items: Vec<ItemSlot<U>>,
    /// That of the first call. `None` if the handler was not called.
    pub(super) latency: Option<Duration>,
    pub(super) span: Span,
}

/// One call of the handler.
struct Called {
    result: Result<(), Failure>,
    /// By index, the failure of each item that the handler has marked. Empty if there is none.
    marked: Vec<Option<Failure>>,
    latency: Duration,
    span: Span,
}

impl Called {
    /// The failure of all so many items, or else that of each which has one.
    fn into_results(mut self, count: usize) -> Result<Vec<Option<Failure>>, Failure> {
        match self.result {
            Ok(()) => Ok(self.marked),
            Err(failure) if count == 1 => Err(self.marked.pop().flatten().unwrap_or(failure)),
            Err(failure) => Err(failure),
        }
    }
}

impl<T, U> ClosedBatch<T, U> {
    /// If every item succeeds, this also passes the messages on.
    pub(super) async fn attempt(
        &mut self,
        context: &BatchContext<T, U>,
        is_probe: bool,
    ) -> Attempt<U> {
        self.findings.clear();
        let is_plain = self.held.jobs.iter().all(|job| Receipt::of(&job.message).is_unremarkable());
        if context.has_exceptions() || !is_plain {
            let mut released = Vec::new();
            self.withdraw(context, &mut released);
            context.conclude(released);
        }
        self.batch.attempt += 1;
        let mut tried =
            Attempt { findings: Vec::new(), items: Vec::new(), latency: None, span: Span::none() };
        if self.batch.is_empty() {
            return tried;
        }
        if let Some(failure) = self.refusal.take() {
            // Another try would not be refused, so the items go.
            tried.findings = vec![Finding::Culprit(context.site.classify(failure)); self.len()];
            tried.items.resize_with(self.len(), || None);
            self.batch.items.clear();
            return tried;
        }

        let all = 0..self.held.jobs.len();
        let Called { result, marked, latency, span } =
            call(context, &mut self.batch, &mut self.held.jobs, all, is_plain).await;
        (tried.latency, tried.span) = (Some(latency), span);
        if result.is_ok() && marked.is_empty() {
            context.wiring.policy.close_cases(&context.site, &mut self.held.jobs);
            context.wiring.exit.succeed(&mut self.held.jobs);
            self.batch.items.clear();
            return tried;
        }
        tried.items = slots(&mut self.batch);
        let is_searched = result.is_err() && self.len() > 1 && context.config.searches;
        tried.findings = match result {
            Ok(()) => vec![Finding::Succeeded; self.len()],
            Err(failure) if is_searched => {
                self.find_culprits(context, failure, &mut tried.items, is_probe).await
            }
            Err(failure) => vec![Finding::Culprit(failure); self.len()],
        };
        for (finding, marked) in tried.findings.iter_mut().zip(marked) {
            if let Some(failure) = marked
                && (!is_searched || matches!(finding, Finding::InCompany(_)))
            {
                *finding = Finding::Culprit(failure);
            }
        }
        tried
    }

    async fn find_culprits(
        &mut self,
        context: &BatchContext<T, U>,
        failure: Failure,
        items: &mut [ItemSlot<U>],
        is_probe: bool,
    ) -> Vec<Finding> {
        let (jobs, stop) = (&mut self.held.jobs, &context.wiring.stop);
        if items[0].is_none() {
            // Each message gets a batch of its own when it returns.
            return vec![Finding::InCompany(failure); jobs.len()];
        }
        let has_source = jobs.iter().any(|job| Receipt::of(&job.message).has_source());
        // A probe uses up no attempt, so it would never come to a later one.
        let searches =
            context.site.searches(self.batch.attempt + u32::from(is_probe), &failure, has_source);
        let keys = jobs.iter().map(|job| job.tag.batch_order_key()).collect();
        let mut search = Search::new(failure, keys, jobs[0].message.deliveries() - 1);
        while searches
            && !stop.halts(Halt::All)
            && let Some(part) = search.next_part()
        {
            let taken = part.iter().filter_map(|&index| items[index].take());
            self.batch.items.extend(taken.map(Contained::into_inner));
            let called = call(context, &mut self.batch, jobs, part.iter().copied(), false).await;
            for (&index, item) in part.iter().zip(slots(&mut self.batch)) {
                items[index] = item;
            }
            // Items that a failed call has kept cannot be tried in smaller parts.
            let ends = called.result.is_err() && part.len() > 1 && items[part[0]].is_none();
            search.record(&part, called.into_results(part.len()));
            if ends {
                break;
            }
        }
        search.finish()
    }
}

/// Takes the items out of a batch that has been tried.
fn slots<U>(batch: &mut Batch<U>) -> Vec<ItemSlot<U>> {
    let mut slots = Vec::from_iter(batch.items.drain(..).map(|item| Some(Contained::new(item))));
    slots.resize_with(batch.size, || None);
    slots
}

/// Tells a batch of its items' messages, and links its span to theirs.
#[inline]
fn describe<'a, U>(
    batch: &mut Batch<U>,
    receipts: impl Iterator<Item = &'a Receipt> + Clone,
    is_plain: bool,
    span: &Span,
) {
    batch.size = batch.len();
    batch.locators.clear();
    batch.locators.extend(receipts.clone().map(Receipt::locator));
    batch.deliveries.clear();
    if !is_plain {
        batch.deliveries.extend(receipts.clone().map(Receipt::deliveries));
        let mut own = Vec::from_iter(receipts.filter_map(|receipt| receipt.span()?.id()));
        own.sort_unstable_by_key(|id| id.into_u64());
        own.dedup();
        own.into_iter().for_each(|id| _ = span.follows_from(id));
    }
}

/// Calls the handler on a batch whose items are those of the jobs with these indices. If the batch
/// `is_plain`, none of those has a span or is a redelivery.
async fn call<T, U>(
    context: &BatchContext<T, U>,
    batch: &mut Batch<U>,
    jobs: &mut [Job<T>],
    indices: impl Iterator<Item = usize> + Clone,
    is_plain: bool,
) -> Called {
    let BatchContext { config, wiring, site, .. } = context;
    let span = tracing::info_span!(
        parent: &wiring.span,
        "batch",
        batcher = &*config.name,
        size = batch.len(),
        trigger = batch.trigger.as_str(),
        attempt = batch.attempt,
    );
    describe(
        batch,
        indices.clone().map(|index| Receipt::of(&jobs[index].message)),
        is_plain,
        &span,
    );

    let (epoch, began, first) = (site.epoch(), Instant::now(), indices.clone().next().unwrap_or(0));
    let watch = site.watch("the batch handler", batch.locators[0], jobs[first].tag, began);
    let result =
        context.handler.call_on(batch, config.handler_timeout).instrument(span.clone()).await;
    let latency = began.elapsed();
    drop(watch);
    context.duration.record(latency);

    if !batch.overrides.is_empty() {
        let indices = Vec::from_iter(indices);
        for (index, change) in batch.overrides.drain(..) {
            let message = &mut jobs[indices[index]].message;
            match change {
                Override::OnSuccess(action) => message.on_success(action),
                Override::OnFailure(action) => message.on_failure(action),
            }
        }
    }
    let marked = mem::take(&mut batch.failures).into_iter();
    let marked = Vec::from_iter(marked.map(|failure| failure.map(|it| site.classify(it))));
    let result = match result {
        Ok(()) => {
            let successes = batch.size - marked.iter().flatten().count();
            wiring.policy.count_successes(site, epoch, successes);
            Ok(())
        }
        Err(failure) if wiring.stop.is_fatal(&failure, |it| site.label(it)) => Err(failure),
        Err(failure) => Err(site.classify(failure)),
    };
    Called { result, marked, latency, span }
}
