//! What the task does with a batch that has been tried, judged or withdrawn.

use super::{BatcherTask, Judged};
use crate::engine::{
    batch::{
        attempt::Attempt,
        calls::Tried,
        closed::ClosedBatch,
        failures::{Failing, Leftover, Retries},
    },
    link::can_go_back,
    policy::{Call, Verdict},
};
use stage_core::host::Receipt;
use std::{mem, sync::atomic::Ordering::SeqCst};
use tokio::time::Instant;

impl<T: Send + 'static, U: Send + 'static> BatcherTask<T, U> {
    /// Takes back a batch after a try.
    pub(super) fn finish(
        &mut self,
        Tried { mut batch, attempt, had, keys, permit, .. }: Tried<T, U>,
    ) {
        let (Attempt { findings, items, latency, span }, context) = (attempt, self.context.clone());
        let verdict = match latency {
            None => Verdict::NotCalled,
            Some(_) => Verdict::of_findings(&findings, batch.number, |index| {
                let receipt = Receipt::of(&batch.jobs()[index].message);
                !permit.is_probe && context.wiring.policy.is_at_fault(receipt, &context.site)
            }),
        };
        let call = Call { verdict, permit, latency: latency.unwrap_or_default() };
        let is_uncounted = self.regulator.is_active() && self.regulator.record(call);
        self.follow_regulator();
        self.backlog.release(&keys);

        self.counts.closed -= had;
        if findings.is_empty() {
            return self
                .grouping
                .reuse(mem::take(&mut batch.held.jobs), mem::take(&mut batch.batch.items));
        }
        let retries = if is_uncounted { Retries::Uncounted } else { Retries::AsSet };
        let sorted = batch.sort_out(&context, (items, findings), (retries, permit.is_probe), &span);
        self.start_failing(sorted.failing);
        for (batch, due) in sorted.retries {
            self.counts.closed += batch.len();
            if context.has_exceptions() || context.wiring.stop.ends_before(due) {
                self.reviews.request();
            }
            if is_uncounted {
                self.backlog.push_front(batch)
            } else {
                self.backlog.delay(batch, due, &context)
            }
        }
    }

    /// They count among the closed until the policy is done with them.
    fn start_failing(&mut self, all: Vec<Failing<T, U>>) {
        for failing in all {
            let (count, keys, context) = (failing.len(), failing.keys(), self.context.clone());
            self.counts.closed += count;
            self.behind_failing += count - 1;
            self.backlog.hold(&keys);
            self.failing.push(Box::pin(async move {
                Judged { returned: failing.handle(context).await, count, keys }
            }));
        }
    }

    pub(super) fn take_back(
        &mut self,
        Judged { returned: Leftover { waits, followers }, count, keys }: Judged<T, U>,
    ) {
        self.counts.closed -= count - followers.len() - usize::from(waits.is_some());
        self.behind_failing -= count - 1;
        self.backlog.release(&keys);
        let is_left = followers.len() > 0 || waits.is_some();
        if followers.len() > 0 {
            self.backlog.push_followers(followers, &self.context);
        }
        if let Some((batch, due)) = waits {
            self.backlog.delay(batch, due, &self.context);
        }
        if is_left && (self.context.has_exceptions() || self.context.wiring.stop.is_requested()) {
            self.reviews.request();
        }
    }

    /// Hands back what is withdrawn from every batch that is not running, and ends the waits
    /// that a stop or a skip cuts short. True if that has given the policy more to see.
    #[cold]
    pub(super) fn review(&mut self) -> bool {
        let (context, mut released) = (self.context.clone(), Vec::new());
        let stop = &context.wiring.stop;
        if stop.is_impatient() && self.regulator.remove_breaker() {
            context.was_open.store(true, SeqCst);
        }
        let sifts = context.has_exceptions() || !self.backlog.is_empty();
        let (policy, now, failing) = (&context.wiring.policy, Instant::now(), self.failing.len());
        for (due, mut batch) in self.backlog.take_parked(now) {
            batch.withdraw(&context, &mut released);
            if batch.len() == 0
                || stop.cuts_short(due, batch.is_redelivery && receipts(&batch).any(can_go_back))
            {
                self.counts.closed -= batch.len();
                self.start_failing(batch.give_up(&context));
            } else if receipts(&batch).any(|it| policy.is_hurried(it)) {
                self.backlog.push_front(batch);
            } else {
                self.backlog.put_back(batch, due, now);
            }
        }
        if sifts {
            self.backlog.change_waiting(|batch| batch.withdraw(&context, &mut released));
            self.counts.closed -= released.len();
            self.grouping.remove(|jobs, items| context.withdraw(jobs, items, &mut released));
            context.conclude(released);
        }
        self.failing.len() > failing
    }
}

fn receipts<T, U>(batch: &ClosedBatch<T, U>) -> impl Iterator<Item = &Receipt> {
    batch.jobs().iter().map(|job| Receipt::of(&job.message))
}
