//! What becomes of the items of a batch that has not succeeded as a whole.
//!
//! A key's first item that has not succeeded decides for the later ones. If it is tried again, they
//! are written after it, also those that have succeeded already.

use super::{attempt::ItemSlot, closed::ClosedBatch, context::BatchContext};
use crate::{
    Outcome,
    engine::{
        link::{Eligibility, Fatal, Halt, Job, can_go_back},
        policy::{Failed, Fate, Finding},
    },
};
use foldhash::HashMap;
use stage_core::{
    contain::Contained,
    host::{Receipt, after},
};
use std::{collections::VecDeque, mem, sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::Span;

/// Whether the batcher's own retries apply to a try.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Retries {
    AsSet,
    /// The circuit breaker does not count it, so it uses up no attempt.
    Uncounted,
    /// A stop has cut them short. What can go back to its source does.
    CutShort,
}

/// A message that has had its tries, and the later ones of its key. One without a key is alone.
pub(super) struct Failing<T, U> {
    /// It has their messages, and no items.
    line: ClosedBatch<T, U>,
    entries: VecDeque<(ItemSlot<U>, Finding)>,
    common: Failed,
    retries: Retries,
    span: Span,
}

/// What is left of those when the policy has seen them.
pub(super) struct Leftover<T, U> {
    /// The one that waits for its next delivery, and when that is.
    pub(super) waits: Option<(ClosedBatch<T, U>, Instant)>,
    /// Those that are tried as soon as their key is free.
    pub(super) followers: ClosedBatch<T, U>,
}

/// The items of a batch that have not succeeded.
pub(super) struct SortedOut<T, U> {
    /// Those that the batcher tries again, with the time of that.
    pub(super) retries: Vec<(ClosedBatch<T, U>, Instant)>,
    /// Those that the policy has yet to see.
    pub(super) failing: Vec<Failing<T, U>>,
}

/// Items that are tried again together, as their failures name the same delay or none.
struct RetryGroup<T, U> {
    batch: ClosedBatch<T, U>,
    delay: Duration,
    failed: Failed,
}

/// Where a key's later items go.
enum Lead {
    Retry(usize),
    Failing(usize),
}

impl<T, U> ClosedBatch<T, U> {
    /// Passes on the messages that are done with, and gives the others.
    pub(super) fn sort_out(
        &mut self,
        context: &BatchContext<T, U>,
        (items, findings): (Vec<ItemSlot<U>>, Vec<Finding>),
        (retries, is_probe): (Retries, bool),
        span: &Span,
    ) -> SortedOut<T, U> {
        let (wiring, jobs) = (&context.wiring, mem::take(&mut self.held.jobs));
        let common = Failed::of_findings(&context.site, &findings, self.batch.attempt, is_probe);
        let is_halted = wiring.stop.halts(Halt::All);
        // By key, the last place whose item is gone. Nothing before it can be tried again in order.
        let gone = jobs.iter().zip(&items).enumerate().filter(|(_, (_, item))| item.is_none());
        let gone = HashMap::from_iter(
            gone.filter_map(|(place, (job, _))| Some((job.tag.batch_order_key()?, place))),
        );

        let (mut done, mut failing, mut leads) =
            (Vec::new(), Vec::<Failing<T, U>>::new(), HashMap::default());
        let (mut again, mut by_delay) = (Vec::<RetryGroup<T, U>>::new(), HashMap::default());
        for (place, ((job, item), finding)) in jobs.into_iter().zip(items).zip(findings).enumerate()
        {
            let (key, can_go_back) =
                (job.tag.batch_order_key(), can_go_back(Receipt::of(&job.message)));
            let failed = common.as_ref().and_then(|common| common.with(&finding));
            let has_items = item.is_some()
                && key.and_then(|key| gone.get(&key)).is_none_or(|&last| last < place);
            let own_retry = failed.as_ref().filter(|_| retries != Retries::CutShort);
            let own_retry =
                own_retry.and_then(|failed| failed.own_retry(retries == Retries::Uncounted));
            match (key.and_then(|key| leads.get(&key)), failed, own_retry.filter(|_| has_items)) {
                (Some(&Lead::Failing(index)), ..) => failing[index].push(job, item, finding),
                (Some(&Lead::Retry(index)), ..) => again[index].batch.keep(job, item, finding),
                (None, None, _) if finding.is_success() => done.push((job, Outcome::Succeeded)),
                (None, None, _) => done.push((job, Outcome::Released)),
                (None, Some(failed), _) if is_halted && is_fatal(&failed) => {
                    done.push((job, Outcome::Released))
                }
                (None, Some(failed), Some(delay)) => {
                    let named = failed.failure.retry_delay().filter(|_| retries == Retries::AsSet);
                    let index = *by_delay.entry(named).or_insert_with(|| {
                        let mut batch = self.sibling(context);
                        batch.batch.attempt = self.batch.attempt;
                        again.push(RetryGroup { batch, delay, failed });
                        again.len() - 1
                    });
                    leads.extend(key.map(|key| (key, Lead::Retry(index))));
                    again[index].batch.keep(job, item, finding);
                }
                (None, Some(_), None)
                    if can_go_back
                        && (retries == Retries::CutShort
                            || retries == Retries::Uncounted && own_retry.is_some()) =>
                {
                    done.push((job, Outcome::Released));
                }
                (None, Some(common), None) => {
                    leads.extend(key.map(|key| (key, Lead::Failing(failing.len()))));
                    let (line, entries, span) =
                        (self.sibling(context), VecDeque::new(), span.clone());
                    failing
                        .push_mut(Failing { line, entries, common, retries, span })
                        .push(job, item, finding);
                }
            }
        }
        context.conclude(done);
        let note = |RetryGroup { mut batch, delay, failed }: RetryGroup<T, U>| {
            let due = batch.note_retry(context, &failed, delay, retries);
            (batch, due)
        };
        SortedOut { retries: again.into_iter().map(note).collect(), failing }
    }

    fn keep(&mut self, job: Job<T>, item: ItemSlot<U>, finding: Finding) {
        self.push(job, item.expect("a key is retried only with all its items").into_inner());
        self.findings.push(finding);
    }

    /// Gives the time of the next try.
    fn note_retry(
        &mut self,
        context: &BatchContext<T, U>,
        failed: &Failed,
        delay: Duration,
        retries: Retries,
    ) -> Instant {
        let (wiring, due, is_uncounted) =
            (&context.wiring, after(failed.at, delay), retries == Retries::Uncounted);
        if is_uncounted {
            self.batch.attempt -= 1;
        } else if wiring.stop.ends_before(due) {
            return due;
        } else {
            wiring.count_retries(self.len());
        }
        let jobs =
            self.held.jobs.iter_mut().zip(&self.findings).filter(|(_, it)| it.failure().is_some());
        let jobs = jobs.map(|(job, _)| (Receipt::of_mut(&mut job.message), job.tag));
        wiring.policy.retry(failed, (!is_uncounted).then_some(delay), jobs);
        due
    }

    /// A stop cuts its wait short. Each item goes back, or else has failed.
    pub(super) fn give_up(&mut self, context: &BatchContext<T, U>) -> Vec<Failing<T, U>> {
        let items = self.batch.items.drain(..).map(|item| Some(Contained::new(item))).collect();
        let findings = mem::take(&mut self.findings);
        self.sort_out(context, (items, findings), (Retries::CutShort, false), &Span::none()).failing
    }
}

fn is_fatal(failed: &Failed) -> bool {
    failed.failure.downcast_ref::<Fatal>().is_some()
}

impl<T, U> Failing<T, U> {
    fn push(&mut self, job: Job<T>, item: ItemSlot<U>, finding: Finding) {
        self.line.held.jobs.push(job);
        self.entries.push_back((item, finding));
    }

    pub(super) fn len(&self) -> usize {
        self.line.len()
    }

    pub(super) fn keys(&self) -> Vec<u32> {
        self.line.keys()
    }

    /// Takes the messages to the policy in order, and concludes each, until one is to be tried again.
    pub(super) async fn handle(mut self, context: Arc<BatchContext<T, U>>) -> Leftover<T, U> {
        let (wiring, mut waits) = (&context.wiring, None);
        let span = if self.span.is_none() { &wiring.span } else { &self.span };
        let with_items = self.entries.iter().rev().take_while(|(item, _)| item.is_some()).count();
        while let Some((_, finding)) = self.entries.front() {
            let has_items = self.entries.len() <= with_items;
            let (job, can_wait) =
                (&mut self.line.held.jobs[0], has_items && self.retries != Retries::CutShort);
            let outcome = match self.common.with(finding) {
                None if finding.is_success() => Outcome::Succeeded,
                None if has_items => break,
                None => Outcome::Released,
                Some(_)
                    if wiring.exit.eligibility(Receipt::of(&job.message), job.tag)
                        == Eligibility::Withdrawn =>
                {
                    Outcome::Released
                }
                Some(failed)
                    if can_wait
                        && failed.own_retry(self.retries == Retries::Uncounted).is_some() =>
                {
                    break;
                }
                Some(failed) => {
                    let is_suspect = failed.is_in_company && self.entries[0].0.is_none();
                    let is_snooze = failed.failure.is_snooze();
                    let permit = context.failure_calls.acquire().await;
                    let failed = Failed { can_wait, is_suspect, ..failed };
                    let fate = wiring.failures.decide(job, failed, span.clone()).await;
                    drop(permit);
                    match fate {
                        Fate::Ends(ending) => wiring.failures.carry_out(job, ending).await,
                        Fate::Waits(due) => {
                            wiring.count_retries(usize::from(!is_snooze));
                            waits = Some(due);
                            break;
                        }
                    }
                }
            };
            self.entries.pop_front();
            context.conclude(vec![(self.line.held.jobs.remove(0), outcome)]);
        }

        let waits = waits.and_then(|due| {
            let (mut batch, (item, finding)) =
                (self.line.sibling(&context), self.entries.pop_front()?);
            batch.keep(self.line.held.jobs.remove(0), item, finding);
            batch.is_redelivery = true;
            Some((batch, due))
        });
        let items = self.entries.into_iter().filter_map(|(item, _)| item);
        self.line.batch.items.extend(items.map(Contained::into_inner));
        Leftover { waits, followers: self.line }
    }
}
