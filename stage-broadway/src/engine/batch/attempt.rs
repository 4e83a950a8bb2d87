use super::{RunBatchHandler, grouping::Closed, turns::Tickets};
use crate::{
    Batch, Failure, Outcome, Trigger,
    config::BatcherConfig,
    engine::{
        job::{Job, discard, discard_all},
        meters::Histogram,
        settle::Held,
        wiring::Wiring,
    },
};
use foldhash::HashSet;
use stage_core::host::after;
use std::{mem, sync::Arc};
use tokio::time::Instant;
use tracing::Instrument;

/// What the tries of one batcher's batches share.
pub(super) struct Handler<T, U> {
    pub(super) call: Box<dyn RunBatchHandler<U>>,
    pub(super) config: BatcherConfig,
    pub(super) duration: Histogram,
    pub(super) wiring: Arc<Wiring<T>>,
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
        let (Closed { jobs, items, key, cause }, settle) = (closed, &handler.wiring.settle);
        let (batcher, trigger) =
            (handler.config.name.clone(), cause.clone().unwrap_or(Trigger::Flush));
        Self {
            held: Held::new(settle, jobs),
            behind: Held::new(settle, Vec::new()),
            batch: Batch { items, failures: Vec::new(), batcher, key, trigger, attempt: 0 },
            refusal: cause.err(),
            tickets,
        }
    }

    /// Its messages that are not yet with a settler.
    pub(super) fn len(&self) -> usize {
        self.held.jobs.len() + self.behind.jobs.len()
    }

    /// Makes one try. Gives the time of the next, if items are left for one.
    pub(super) async fn attempt(&mut self, handler: &Handler<T, U>) -> Option<Instant> {
        let Handler { config, wiring, .. } = handler;
        self.release_withdrawn(wiring);
        self.batch.attempt += 1;
        let span = tracing::info_span!(
            parent: &wiring.span,
            "batch",
            batcher = &*config.name,
            size = self.batch.len(),
            trigger = self.batch.trigger.as_str(),
            attempt = self.batch.attempt,
        );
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
        if let Err(failure) = result {
            self.batch.failures.resize(self.held.jobs.len(), None);
            for own in &mut self.batch.failures {
                own.get_or_insert_with(|| failure.clone());
            }
        }
        if self.batch.failures.is_empty() {
            self.succeed(wiring);
            return None;
        }

        let (mut outcomes, mut wait) = (Vec::new(), None);
        for (job, failure) in self.held.jobs.iter_mut().zip(mem::take(&mut self.batch.failures)) {
            let Some(failure) = failure else {
                outcomes.push(Some(Outcome::Succeeded));
                continue;
            };
            let delay = config.retry.delay(self.batch.attempt, &failure).filter(|_| !refused);
            wait = wait.or(delay);
            outcomes.push(match delay {
                Some(_) => None,
                None => {
                    let outcome = wiring.failure_handler.run(&mut job.message, failure);
                    Some(outcome.instrument(span.clone()).await)
                }
            });
        }
        self.sort_out(wiring, outcomes);
        wait.map(|delay| after(Instant::now(), delay))
    }

    /// Hands back the messages whose lease is lost, or that follow one which has gone back.
    fn release_withdrawn(&mut self, wiring: &Wiring<T>) {
        let withdrawn = |job: &Job<T>| wiring.settle.is_withdrawn(&job.message, job.tag);
        let (jobs, recalls) = (&self.held.jobs, wiring.settle.order().has_recalls());
        if recalls || jobs.iter().any(|job| job.message.is_lost()) {
            let kept = Vec::from_iter(self.held.jobs.iter().map(|job| !withdrawn(job)));
            let gone = extract_unkept(&mut self.held.jobs, &kept);
            wiring.settle.conclude(gone.map(|job| (job, Outcome::Released)));
            extract_unkept(&mut self.batch.items, &kept).for_each(discard);
        }
    }

    fn succeed(&mut self, wiring: &Wiring<T>) {
        let jobs = &mut self.held.jobs;
        if !self.behind.jobs.is_empty() {
            jobs.append(&mut self.behind.jobs);
            jobs.sort_by_key(|job| job.tag.serial);
        }
        wiring.settle.succeed(jobs);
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
        wiring.settle.conclude(done);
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
