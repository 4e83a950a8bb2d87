use super::{
    RunBatchHandler, discard,
    give_up::{FailureHandler, give_up},
    shared::Held,
    state::{Job, Tickets},
};
use crate::{Batch, Failure, Outcome};
use foldhash::HashSet;
use stage_core::__private::after;
use std::{mem, sync::Arc};
use tokio::time::Instant;
use tracing::Instrument;

/// The user's code for one batcher's batches.
pub(super) struct Handlers<T, U> {
    pub(super) batcher: usize,
    pub(super) on_batch: Box<dyn RunBatchHandler<U>>,
    pub(super) on_failure: Arc<Option<FailureHandler<T>>>,
}

/// A closed batch, from its first try to its last.
pub(super) struct BatchRun<T, U> {
    /// The messages of the batch's items, in the same order.
    pub(super) held: Held<T, U>,
    /// Messages that succeeded behind a failed one of their key. They share its fate.
    pub(super) behind: Held<T, U>,
    pub(super) batch: Batch<U>,
    /// The batch has failed before its handler, as an overweight item does.
    pub(super) doom: Option<Failure>,
    pub(super) tickets: Tickets,
}

impl<T: Send, U: Send> BatchRun<T, U> {
    /// Makes one try. Gives the time of the next, if items are left for one.
    pub(super) async fn attempt(&mut self, handlers: &Handlers<T, U>) -> Option<Instant> {
        let shared = self.held.shared.clone();
        let (control, index) = (&shared.control, handlers.batcher);
        let config = &control.config.batchers[index];
        self.drop_withdrawn(index);
        self.batch.attempt += 1;
        let span = tracing::info_span!(
            parent: &control.span,
            "batch",
            batcher = &*config.name,
            size = self.batch.len(),
            trigger = self.batch.trigger.as_str(),
            attempt = self.batch.attempt,
        );
        let doomed = self.doom.is_some();
        let result = match self.doom.take() {
            Some(failure) => Err(failure),
            None if self.batch.is_empty() => Ok(()),
            None => {
                let timer = control.meters.timer();
                let call = handlers.on_batch.call(&mut self.batch, config.handler_timeout);
                let result = call.instrument(span.clone()).await;
                control.meters.batch_handled(index, timer);
                result
            }
        };
        if let Err(failure) = result {
            self.batch.failures.resize(self.held.jobs.len(), None);
            for own in &mut self.batch.failures {
                own.get_or_insert_with(|| failure.clone());
            }
        }

        let mut failures = mem::take(&mut self.batch.failures);
        let (mut outcomes, mut wait) = (Vec::new(), None);
        for (job, failure) in self.held.jobs.iter_mut().zip(failures.drain(..)) {
            let Some(failure) = failure else {
                outcomes.push(Some(Outcome::Succeeded));
                continue;
            };
            let delay = config.retry.delay(self.batch.attempt, &failure).filter(|_| !doomed);
            wait = wait.or(delay);
            outcomes.push(match delay {
                Some(_) => None,
                None => {
                    let outcome = give_up(control, &handlers.on_failure, &mut job.message, failure);
                    Some(outcome.instrument(span.clone()).await)
                }
            });
        }
        if outcomes.is_empty() {
            self.succeed(index);
        } else {
            self.sort_out(index, outcomes);
        }
        wait.map(|delay| after(Instant::now(), delay))
    }

    /// Hands back the messages whose lease is lost, or that follow one which has gone back.
    fn drop_withdrawn(&mut self, batcher: usize) {
        let Held { shared, jobs } = &mut self.held;
        if !jobs.iter().any(|job| job.tag.key().is_some() || job.message.is_lost()) {
            return;
        }
        let mut kept = Vec::new();
        shared.update(|state| {
            if !jobs.iter_mut().any(|job| state.is_withdrawn(job)) {
                return;
            }
            for mut job in mem::take(jobs) {
                let withdrawn = state.is_withdrawn(&mut job);
                kept.push(!withdrawn);
                if withdrawn {
                    state.finish(batcher, job, Outcome::Released)
                } else {
                    jobs.push(job)
                }
            }
        });
        self.keep_items(kept);
    }

    fn keep_items(&mut self, kept: Vec<bool>) {
        if !kept.is_empty() {
            let mut kept = kept.into_iter();
            let gone = self.batch.items.extract_if(.., |_| kept.next() == Some(false));
            gone.for_each(discard);
        }
    }

    fn succeed(&mut self, batcher: usize) {
        let Held { shared, jobs } = &mut self.held;
        if !self.behind.jobs.is_empty() {
            jobs.append(&mut self.behind.jobs);
            jobs.sort_by_key(|job| job.tag.serial);
        }
        shared.update(|state| state.finish_all(batcher, jobs));
        discard(mem::take(&mut self.batch.items));
    }

    /// Passes on the messages that have an outcome, and keeps the others for the next try.
    #[cold]
    fn sort_out(&mut self, batcher: usize, outcomes: Vec<Option<Outcome>>) {
        let kept = outcomes.iter().map(Option::is_none).collect();
        let mut all: Vec<(Job<T>, _)> = self.held.jobs.drain(..).zip(outcomes).collect();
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
        self.held.shared.update(|state| {
            state.report.retried += self.held.jobs.len() as u64;
            done.into_iter().for_each(|(job, outcome)| state.finish(batcher, job, outcome));
        });
        self.keep_items(kept);
    }
}
