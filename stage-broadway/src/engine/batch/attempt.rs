use super::{RunBatchHandler, grouping::Closed, turns::Tickets};
use crate::{
    Batch, Failure, Outcome, Trigger,
    batch::Override,
    config::BatcherConfig,
    engine::{
        job::{Job, discard, discard_all},
        meters::Histogram,
        settle::{Held, Standing},
        stop::Halt,
        wiring::Wiring,
    },
    retry::Classifier,
};
use foldhash::HashSet;
use stage_core::host::{Receipt, after};
use std::{mem, sync::Arc};
use tokio::time::Instant;
use tracing::{Instrument, Span};

/// What the tries of one batcher's batches share.
pub(super) struct Handler<T, U> {
    pub(super) call: Box<dyn RunBatchHandler<U>>,
    pub(super) classifier: Classifier,
    pub(super) config: BatcherConfig,
    pub(super) duration: Histogram,
    pub(super) wiring: Arc<Wiring<T>>,
}

impl<T, U> Handler<T, U> {
    /// False if each item whose lease is held may be handled.
    pub(super) fn has_exceptions(&self) -> bool {
        self.wiring.exit.has_exceptions() || self.wiring.stop.halts(Halt::All)
    }

    pub(super) fn standing(&self, job: &Job<T>) -> Standing {
        match self.wiring.stop.halts(Halt::All) {
            true => Standing::Withdrawn,
            false => self.wiring.exit.standing(Receipt::of(&job.message), job.tag),
        }
    }

    /// Hands back the messages that are withdrawn, and drops their items. Gives their number.
    pub(super) fn release_withdrawn<V>(&self, jobs: &mut Vec<Job<T>>, items: &mut Vec<V>) -> usize {
        let kept = Vec::from_iter(jobs.iter().map(|job| self.standing(job) != Standing::Withdrawn));
        let gone = Vec::from_iter(extract_unkept(jobs, &kept).map(|job| (job, Outcome::Released)));
        let count = gone.len();
        if count > 0 {
            self.wiring.exit.conclude(gone);
            extract_unkept(items, &kept).for_each(discard);
        }
        count
    }
}

/// A closed batch, from its first try to its last.
pub(super) struct ClosedBatch<T, U> {
    /// The messages of the batch's items, in the same order.
    held: Held<T>,
    /// Messages that succeeded behind a failed one of their key. They share its fate.
    behind: Held<T>,
    batch: Batch<U>,
    /// Why it fails without a try, as an overweight item does.
    refusal: Option<Failure>,
    pub(super) tickets: Tickets,
}

impl<T: Send, U: Send> ClosedBatch<T, U> {
    pub(super) fn new(
        closed: Closed<Job<T>, U>,
        tickets: Tickets,
        handler: &Handler<T, U>,
    ) -> Self {
        let (Closed { jobs, items, key, cause }, exit) = (closed, &handler.wiring.exit);
        let (batcher, trigger) =
            (handler.config.name.clone(), cause.clone().unwrap_or(Trigger::Flush));
        Self {
            held: Held::new(exit, jobs),
            behind: Held::new(exit, Vec::new()),
            batch: Batch {
                items,
                size: 0,
                redelivered: Vec::new(),
                overrides: Vec::new(),
                failures: Vec::new(),
                batcher,
                key,
                trigger,
                attempt: 0,
            },
            refusal: cause.err(),
            tickets,
        }
    }

    /// Its messages that are not yet with a settler.
    pub(super) fn len(&self) -> usize {
        self.held.jobs.len() + self.behind.jobs.len()
    }

    /// Whether it has no items to handle.
    pub(super) fn is_empty(&self) -> bool {
        self.batch.is_empty()
    }

    /// Whether it must wait for the fate of an earlier message of one of its keys.
    pub(super) fn is_suspended(&self, handler: &Handler<T, U>) -> bool {
        self.held.jobs.iter().any(|job| handler.standing(job) == Standing::Suspended)
    }

    /// Hands back the messages that are withdrawn, and gives their number.
    pub(super) fn release_withdrawn(&mut self, handler: &Handler<T, U>) -> usize {
        let mut count = handler.release_withdrawn(&mut self.held.jobs, &mut self.batch.items);
        if handler.wiring.carries_parts() {
            count += handler.release_withdrawn::<()>(&mut self.behind.jobs, &mut Vec::new());
        }
        count
    }

    /// Makes one try. Gives the time of the next, if items are left for one.
    pub(super) async fn attempt(&mut self, handler: &Handler<T, U>) -> Option<Instant> {
        let Handler { config, wiring, .. } = handler;
        let is_plain = self.held.jobs.iter().all(|job| Receipt::of(&job.message).is_unremarkable());
        if handler.has_exceptions() || !is_plain {
            self.release_withdrawn(handler);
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
        let refused = self.refusal.is_some();
        let result = match self.refusal.take() {
            Some(failure) => Err(failure),
            None if self.batch.is_empty() => Ok(()),
            None => {
                let began = Instant::now();
                let call = handler.call.call(&mut self.batch, config.handler_timeout);
                let result = call.instrument(span.clone()).await;
                handler.duration.record(began.elapsed());
                result
            }
        };
        self.apply_overrides();
        if result.is_ok() && self.batch.failures.is_empty() {
            self.succeed(wiring);
            return None;
        }
        if result.as_ref().is_err_and(|failure| wiring.stop.is_fatal(failure, |cause| cause)) {
            self.held.jobs.append(&mut self.behind.jobs);
            self.release_withdrawn(handler);
            return None;
        }
        let may_retry = !refused && self.batch.len() == self.batch.size;
        Box::pin(self.handle_failures(handler, result.err(), may_retry, &span)).await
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

    /// Some items have failed: all those without a failure of their own, if there is one `of_all`.
    async fn handle_failures(
        &mut self,
        Handler { config, wiring, classifier, .. }: &Handler<T, U>,
        of_all: Option<Failure>,
        may_retry: bool,
        span: &Span,
    ) -> Option<Instant> {
        let of_all = of_all.map(|failure| classifier.apply(failure));
        let mut failures = mem::take(&mut self.batch.failures).into_iter();
        let (mut outcomes, mut wait) = (Vec::new(), None);
        for job in &mut self.held.jobs {
            let own = failures.next().flatten().map(|failure| classifier.apply(failure));
            let Some(failure) = own.or_else(|| of_all.clone()) else {
                outcomes.push(Some(Outcome::Succeeded));
                continue;
            };
            let delay = config.retry.delay(self.batch.attempt, &failure).filter(|_| may_retry);
            // One draw of the back-off serves all, unless a failure asks for longer.
            wait = if failure.retry_delay().is_some() { wait.max(delay) } else { wait.or(delay) };
            outcomes.push(match delay {
                Some(_) => None,
                None => Some(wiring.fail(&mut job.message, failure, span).await),
            });
        }
        self.sort_out(wiring, outcomes);
        wait.map(|delay| after(Instant::now(), delay))
    }

    fn succeed(&mut self, wiring: &Wiring<T>) {
        let jobs = &mut self.held.jobs;
        if !self.behind.jobs.is_empty() {
            jobs.append(&mut self.behind.jobs);
            jobs.sort_by_key(|job| job.tag.serial);
        }
        wiring.exit.succeed(jobs);
        discard_all(&mut self.batch.items);
    }

    /// Passes on the messages that have an outcome, and keeps the others for the next try.
    #[cold]
    fn sort_out(&mut self, wiring: &Wiring<T>, outcomes: Vec<Option<Outcome>>) {
        let kept = Vec::from_iter(outcomes.iter().map(Option::is_none));
        let mut all = Vec::from_iter(self.held.jobs.drain(..).zip(outcomes));
        all.extend(self.behind.jobs.drain(..).map(|job| (job, Some(Outcome::Succeeded))));
        let (mut done, mut unresolved) = (Vec::new(), HashSet::default());
        for (job, outcome) in all {
            match outcome {
                None => {
                    unresolved.extend(job.tag.key());
                    self.held.jobs.push(job);
                }
                Some(Outcome::Succeeded)
                    if job.tag.key().is_some_and(|key| unresolved.contains(&key)) =>
                {
                    self.behind.jobs.push(job);
                }
                Some(outcome) => done.push((job, outcome)),
            }
        }
        done.sort_by_key(|(job, _)| job.tag.serial);
        wiring.count_retries(self.held.jobs.len());
        wiring.exit.conclude(done);
        extract_unkept(&mut self.batch.items, &kept).for_each(discard);
    }
}

fn extract_unkept<'a, V>(all: &'a mut Vec<V>, kept: &'a [bool]) -> impl Iterator<Item = V> {
    let mut kept = kept.iter();
    all.extract_if(.., move |_| kept.next() == Some(&false))
}

impl<T, U> Drop for ClosedBatch<T, U> {
    fn drop(&mut self) {
        discard_all(&mut self.batch.items);
    }
}
