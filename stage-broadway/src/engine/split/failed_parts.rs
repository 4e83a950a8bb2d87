//! The failure policy for parts, and for the messages that they belong to.
//!
//! A part that waits for its next delivery does so in its own step or batcher, and its message is
//! only lent to the failure handler. Any other failure ends the part. Its message is then judged in
//! the join, when its other parts have ended.

use super::{
    join::{Join, Troubled},
    wholes::PartCause,
};
use crate::{
    Outcome,
    engine::{
        link::{Held, Job},
        policy::{Ending, FAILURE_CALLS, Failed, Failures, Fate, Handling},
        wiring::Wiring,
    },
};
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use stage_core::host::Receipt;
use std::{future::poll_fn, sync::Arc, task::Poll};
use tokio::sync::Semaphore;
use tracing::Span;

/// The join's side of the policy. Only the nodes keep it, so the failure handler ends with them.
pub(crate) struct PartPolicy<T> {
    join: Arc<Join<T>>,
    handling: Arc<Handling<T>>,
}

impl<T: Send + 'static> Failures<()> for PartPolicy<T> {
    fn decide<'a>(
        &'a self,
        part: &'a mut Job<()>,
        failed: Failed,
        span: Span,
    ) -> BoxFuture<'a, Fate> {
        Box::pin(async move {
            let (tag, slot, failure) = (part.tag, part.tag.arrival, failed.failure.clone());
            let receipt = Receipt::of_mut(&mut part.message);
            let cause = if self.join.policy.would_wait(receipt, tag, &failed) {
                let mut ruling = self.join.policy.judge(receipt, tag, failed);
                let deliveries = ruling.deliveries();
                let lent = self.join.policy.due(&ruling).filter(|_| !failure.is_snooze());
                if let Some(whole) =
                    lent.and_then(|_| self.join.with_wholes(|it| it.lend(slot, deliveries))?)
                {
                    let mut held = Held::new(&self.join.exit, vec![whole]);
                    self.handling.show(&mut held.jobs[0], &mut ruling, span).await;
                    self.join.with_wholes(|wholes| wholes.give_back(slot, held.jobs.remove(0)));
                }
                if let Some(due) = self.join.policy.due(&ruling) {
                    self.join.policy.conclude(receipt, tag, &ruling);
                    return Fate::Waits(due);
                }
                PartCause::Judged(ruling)
            } else {
                PartCause::Unjudged(failed)
            };
            self.join.with_wholes(|wholes| wholes.set_cause(slot, cause));
            Fate::Ends(Ending::Now(failure))
        })
    }

    fn carry_out<'a>(&'a self, _: &'a mut Job<()>, ending: Ending) -> BoxFuture<'a, Outcome> {
        Box::pin(async move { Outcome::Failed(ending.into_failure()) })
    }
}

/// The task's hold on the join. When that is cancelled, the messages are handed back.
struct JoinTask<T> {
    policy: Arc<PartPolicy<T>>,
    wiring: Arc<Wiring<T>>,
}

impl<T> Drop for JoinTask<T> {
    fn drop(&mut self) {
        self.policy.join.abandon_all();
    }
}

impl<T: Send + 'static> PartPolicy<T> {
    pub(crate) fn new(join: Arc<Join<T>>, handling: Arc<Handling<T>>) -> Arc<Self> {
        Arc::new(Self { join, handling })
    }

    pub(crate) fn join(&self) -> Arc<Join<T>> {
        self.join.clone()
    }

    /// The join's task. It applies the policy, until every message has gone to its settler.
    pub(crate) fn run(self: Arc<Self>, wiring: Arc<Wiring<T>>) -> impl Future<Output = ()> {
        let task = JoinTask { policy: self, wiring };
        async move {
            let permits = Semaphore::new(FAILURE_CALLS);
            let (JoinTask { policy, wiring }, mut calls) = (&task, FuturesUnordered::new());
            poll_fn(|cx| {
                let troubled = policy.join.take_troubled(cx).into_iter();
                calls.extend(troubled.map(|it| policy.see_to(it, &permits, &wiring.span)));
                while let Poll::Ready(Some(())) = calls.poll_next_unpin(cx) {}
                if policy.join.is_drained() { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
        }
    }

    /// Takes a message whose parts have ended to its settler. `permits` limits the calls of the
    /// failure handler.
    async fn see_to(&self, troubled: Troubled<T>, permits: &Semaphore, span: &Span) {
        let Troubled { mut held, outcome, cause } = troubled;
        let (job, policy) = (&mut held.jobs[0], &self.join.policy);
        let (tag, receipt) = (job.tag, Receipt::of_mut(&mut job.message));
        let Outcome::Failed(failure) = outcome else {
            self.join.set_going_back(tag);
            self.handling.hold(receipt, receipt.drop_delay()).await;
            return self.join.conclude(held.jobs.remove(0), outcome);
        };
        let mut ruling = match cause {
            Some(PartCause::Judged(ruling)) => ruling.without_wait(),
            Some(PartCause::Unjudged(failed)) => {
                policy.judge(receipt, tag, Failed { can_wait: false, ..failed })
            }
            None => {
                self.join.site.note_error(&failure);
                policy.judge(receipt, tag, Failed::new(&self.join.site, failure, 1))
            }
        };
        let permit = permits.acquire().await;
        self.handling.show(job, &mut ruling, span.clone()).await;
        drop(permit);
        let ending = self.handling.ending(job, ruling);
        if let Ending::AfterDelay(..) = ending {
            self.join.set_going_back(tag);
        }
        let waits = isize::from(ending.takes_time());
        self.join.congestion.add_parked(waits);
        let outcome = self.handling.carry_out(job, ending).await;
        self.join.congestion.add_parked(-waits);
        self.join.conclude(held.jobs.remove(0), outcome);
    }
}
