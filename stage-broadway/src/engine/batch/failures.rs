//! What becomes of the items of a batch that has not succeeded as a whole.

use super::{
    closed::ClosedBatch,
    context::{Context, extract_others},
};
use crate::{
    Failure, Outcome,
    engine::{
        exit::Held,
        job::{Job, can_go_back, discard},
        regulator::Verdict,
    },
};
use foldhash::{HashMap, HashSet};
use stage_core::host::{Receipt, after};
use std::{mem, sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::Span;

/// What is next for one item.
enum Fate {
    Ends(Outcome),
    Retry(Failure),
}

/// Messages that have failed for good, with the later ones of their key. One without a key is alone.
pub(super) struct Failing<T> {
    held: Held<T>,
    outcomes: Vec<Outcome>,
    span: Span,
}

impl<T, U> ClosedBatch<T, U> {
    /// Gives each item its failure, which is that `of_all` unless it has its own.
    pub(super) fn classify(
        &mut self,
        context: &Context<T, U>,
        of_all: Option<Failure>,
    ) -> Vec<Option<Failure>> {
        let of_all = of_all.map(|failure| context.classifier.apply(failure));
        let mut own = mem::take(&mut self.batch.failures).into_iter();
        let own = self
            .held
            .jobs
            .iter()
            .map(|_| own.next().flatten().map(|it| context.classifier.apply(it)));
        own.map(|own| own.or_else(|| of_all.clone())).collect()
    }

    /// What those say of the service behind the handler.
    pub(super) fn verdict(&self, failures: &[Option<Failure>]) -> Verdict {
        match failures.iter().flatten() {
            all if all.clone().count() < failures.len() => Verdict::Up,
            mut all => {
                if all.all(Failure::is_permanent) {
                    Verdict::Unknown
                } else {
                    Verdict::Down(self.number)
                }
            }
        }
    }

    /// Keeps the items that are to be tried again, and gives the time of that. Passes on the
    /// messages that are done with, and gives those that the failure handler has yet to see.
    ///
    /// If the try is `spared`, it uses up no attempt. Unless the handler was `called`, it is the last.
    pub(super) fn sort_out(
        &mut self,
        context: &Context<T, U>,
        failures: Vec<Option<Failure>>,
        (called, spared): (bool, bool),
        span: &Span,
    ) -> (Option<Instant>, Vec<Failing<T>>) {
        let (has_items, mut wait) = (called && self.batch.len() == self.batch.size, None);
        let attempt = self.batch.attempt;
        let fate = |(job, failure): (&Job<T>, Option<Failure>)| {
            let Some(failure) = failure else { return Fate::Ends(Outcome::Succeeded) };
            let is_spared = spared && !failure.is_permanent();
            let delay = if is_spared {
                Some(Duration::ZERO)
            } else {
                context.config.retry.delay(attempt, &failure)
            };
            let Some(delay) = delay.filter(|_| has_items) else {
                let goes_back = is_spared && can_go_back(Receipt::of(&job.message));
                return Fate::Ends(if goes_back {
                    Outcome::Released
                } else {
                    Outcome::Failed(failure)
                });
            };
            // One draw of the back-off serves all, unless a failure asks for longer.
            wait = if failure.retry_delay().is_some() {
                wait.max(Some(delay))
            } else {
                wait.or(Some(delay))
            };
            Fate::Retry(failure)
        };
        let fates = self.held.jobs.iter().zip(failures).map(fate).collect();
        let failing = self.divide(context, fates, span);
        let due = wait.map(|wait| after(Instant::now(), wait));
        if spared {
            self.batch.attempt -= 1;
            self.last_failures.clear();
        } else if due.is_some_and(|due| !context.wiring.stop.ends_before(due)) {
            context.wiring.count_retries(self.held.jobs.len());
        }
        (due, failing)
    }

    /// Its next try would come after the shutdown deadline. Each item goes back, or else has failed.
    pub(super) fn give_up(&mut self, context: &Context<T, U>) -> Vec<Failing<T>> {
        let fate = |(job, failure): (&Job<T>, _)| match can_go_back(Receipt::of(&job.message)) {
            true => Fate::Ends(Outcome::Released),
            false => Fate::Ends(Outcome::Failed(failure)),
        };
        let fates = self.held.jobs.iter().zip(self.last_failures.drain(..)).map(fate).collect();
        self.divide(context, fates, &Span::none())
    }

    /// A success waits for any earlier item of its key whose fate is not yet final.
    fn divide(
        &mut self,
        context: &Context<T, U>,
        fates: Vec<Fate>,
        span: &Span,
    ) -> Vec<Failing<T>> {
        let stays = Vec::from_iter(fates.iter().map(|fate| matches!(fate, Fate::Retry(_))));
        extract_others(&mut self.batch.items, &stays).for_each(discard);
        let mut all = Vec::from_iter(self.held.jobs.drain(..).zip(fates));
        all.extend(self.behind.jobs.drain(..).map(|job| (job, Fate::Ends(Outcome::Succeeded))));

        let (mut done, mut failing) = (Vec::new(), Vec::<Failing<T>>::new());
        let (mut retrying, mut places) = (HashSet::default(), HashMap::default());
        for (job, fate) in all {
            let key = job.tag.key();
            let outcome = match fate {
                Fate::Retry(failure) => {
                    retrying.extend(key);
                    self.held.jobs.push(job);
                    self.last_failures.push(failure);
                    continue;
                }
                Fate::Ends(Outcome::Succeeded)
                    if key.is_some_and(|key| retrying.contains(&key)) =>
                {
                    self.behind.jobs.push(job);
                    continue;
                }
                Fate::Ends(outcome) => outcome,
            };
            context.wiring.count(&outcome);
            let place = match key.and_then(|key| places.get(&key)) {
                Some(&place) => place,
                None if outcome.failure().is_none() || context.wiring.carries_parts() => {
                    done.push((job, outcome));
                    continue;
                }
                None => {
                    places.extend(key.map(|key| (key, failing.len())));
                    let held = Held::new(&context.wiring.exit, Vec::new());
                    failing.push(Failing { held, outcomes: Vec::new(), span: span.clone() });
                    failing.len() - 1
                }
            };
            failing[place].held.jobs.push(job);
            failing[place].outcomes.push(outcome);
        }
        context.conclude(done);
        failing
    }
}

impl<T> Failing<T> {
    pub(super) fn len(&self) -> usize {
        self.held.jobs.len()
    }

    pub(super) fn keys(&self) -> Vec<u32> {
        self.held.jobs.iter().filter_map(|job| job.tag.batch_order_key()).collect()
    }

    /// Calls the failure handler for each that has failed, and then passes them all on.
    pub(super) async fn handle<U>(mut self, context: Arc<Context<T, U>>) {
        let (wiring, mut wait) = (&context.wiring, None);
        for (job, outcome) in self.held.jobs.iter_mut().zip(&self.outcomes) {
            if let Some(failure) = outcome.failure() {
                let _call = context.failure_calls.acquire().await;
                wait = wait.max(wiring.fail(&mut job.message, failure, &self.span).await);
            }
        }
        if let Some(wait) = wait {
            wiring.wait_to_requeue(wait).await;
        }
        context.conclude(self.held.jobs.drain(..).zip(self.outcomes).collect());
    }
}
