//! Messages that wait for a retry, for the fate of an earlier one, or for a circuit breaker.

use super::Queue;
use crate::{
    Outcome,
    engine::{
        link::{Concluded, Eligibility, Halt, Wakers, can_go_back},
        policy::{Call, Verdict},
        step::{item::Item, report::WorkerReport, schedule::Wait, state::QueueState},
    },
};
use stage_core::host::Receipt;
use std::{mem, sync::atomic::Ordering::SeqCst};

impl<I: Item, U: Send + 'static> Queue<I, U> {
    #[inline]
    pub(crate) fn eligibility(&self, item: &I) -> Eligibility {
        let receipt = Receipt::of(item.message());
        match self.stop.halts(Halt::Steps) || self.was_open.load(SeqCst) && can_go_back(receipt) {
            true => Eligibility::Withdrawn,
            false => self.exit.eligibility(receipt, item.tag()),
        }
    }

    /// Its eligibility is read under the lock, so that no review can miss it.
    #[cold]
    pub(super) fn delay(
        &self,
        state: &mut QueueState<I, U>,
        mut item: I,
        wait: Wait,
        wakers: &mut Wakers,
    ) {
        state.taken -= 1;
        if !matches!(wait, Wait::Turn) && !self.waits(&mut item, &wait) {
            return state.schedule.put_back([item].into_iter());
        }
        if let Wait::Retry(due, _) | Wait::Redelivery(due, _) = wait
            && state.schedule.next_due().is_none_or(|next| due < next)
        {
            wakers.add(state.task.take());
        }
        state.schedule.delay(item, wait);
    }

    /// One whose wait a stop cuts short goes back, or else has failed.
    fn waits(&self, item: &mut I, wait: &Wait) -> bool {
        let (eligibility, receipt) = (self.eligibility(item), Receipt::of_mut(item.message_mut()));
        let is_redelivery = matches!(wait, Wait::Redelivery(..));
        match (eligibility, wait) {
            (Eligibility::Withdrawn, _) => false,
            (_, Wait::Retry(due, failure) | Wait::Redelivery(due, failure))
                if self.stop.cuts_short(*due, is_redelivery && can_go_back(receipt)) =>
            {
                receipt.set_attempt(receipt.attempt() - u32::from(!is_redelivery));
                receipt.set_failure(match can_go_back(receipt) {
                    true => Concluded(Outcome::Released).into(),
                    false => failure.clone(),
                });
                false
            }
            (_, Wait::Redelivery(..)) if self.policy.is_hurried(receipt) => false,
            (Eligibility::Eligible, Wait::Suspended) => false,
            _ => true,
        }
    }

    /// Some of the messages that wait may be withdrawn now, or free to start.
    #[cold]
    pub(crate) fn review(&self) {
        self.update(|state, _| {
            if (self.stop.is_impatient() || self.stop.halts(Halt::Steps))
                && state.regulator.remove_breaker()
            {
                self.was_open.store(true, SeqCst);
            }
            state.schedule.review(|item, wait| self.waits(item, wait));
            state.throttled = false;
        });
    }

    /// Tells the regulator of a try that has failed. True if that uses up no attempt.
    #[cold]
    pub(crate) fn record_failure(&self, worker: &mut WorkerReport<I, U>, verdict: Verdict) -> bool {
        self.update(|state, wakers| self.record(state, worker, verdict, wakers))
    }

    pub(super) fn record(
        &self,
        state: &mut QueueState<I, U>,
        worker: &mut WorkerReport<I, U>,
        verdict: Verdict,
        wakers: &mut Wakers,
    ) -> bool {
        let (permit, latency) = (worker.permit, mem::take(&mut worker.latency));
        worker.permit.is_probe = false;
        let next_probe = state.regulator.next_probe();
        let is_uncounted = state.regulator.record(Call { verdict, permit, latency });
        if next_probe != state.regulator.next_probe() {
            wakers.add(state.task.take());
        }
        self.follow_regulator(state, wakers);
        is_uncounted
    }

    pub(super) fn follow_regulator(&self, state: &mut QueueState<I, U>, wakers: &mut Wakers) {
        let concurrency = state.regulator.concurrency();
        if concurrency != state.workers.concurrency() {
            state.workers.set_concurrency(concurrency);
            self.quota.set_workers(concurrency);
            self.concurrency.set(concurrency as f64);
            wakers.add(state.task.take());
        }
    }

    /// A worker keeps a message and its key for a while, without being busy with it.
    #[cold]
    pub(crate) fn set_resting(&self, resting: bool) {
        self.update(|state, _| {
            state.workers.set_resting(resting);
            state.resting = if resting { state.resting + 1 } else { state.resting - 1 };
            self.busy.set(state.workers.busy() as f64);
        });
        self.quota.offer();
    }
}
