//! The failure policy for parts, and for the messages that they belong to.
//!
//! A part that waits for its next delivery does so in its own step or batcher, and its message is
//! only lent to the failure handler. Any other failure ends the part. Its message is then judged in
//! the join, when its other parts have ended.

use super::{Join, join::Troubled, wholes::Cause};
use crate::Outcome;
use crate::engine::{
    exit::Held,
    job::Job,
    policy::{Ending, Failed, Failures, Fate},
};
use futures::future::BoxFuture;
use stage_core::host::Receipt;
use tokio::sync::Semaphore;
use tracing::Span;

impl<T: Send + 'static> Failures<()> for Join<T> {
    fn decide<'a>(
        &'a self,
        part: &'a mut Job<()>,
        failed: Failed,
        span: Span,
    ) -> BoxFuture<'a, Fate> {
        Box::pin(async move {
            let (tag, slot, failure) = (part.tag, part.tag.arrival, failed.failure.clone());
            let receipt = Receipt::of_mut(&mut part.message);
            let cause = if self.policy.would_wait(receipt, tag, &failed) {
                let mut ruling = self.policy.judge(receipt, tag, failed);
                let deliveries = ruling.deliveries();
                let lent = self.policy.due(&ruling).filter(|_| !failure.is_snooze());
                if let Some(whole) =
                    lent.and_then(|_| self.with_wholes(|it| it.lend(slot, deliveries))?)
                {
                    let mut held = Held::new(&self.exit, vec![whole]);
                    self.handling.show(&mut held.jobs[0], &mut ruling, span).await;
                    self.with_wholes(|wholes| wholes.give_back(slot, held.jobs.remove(0)));
                }
                if let Some(due) = self.policy.due(&ruling) {
                    self.policy.conclude(receipt, tag, &ruling);
                    return Fate::Waits(due);
                }
                Cause::Judged(ruling)
            } else {
                Cause::Unjudged(failed)
            };
            self.with_wholes(|wholes| wholes.set_cause(slot, cause));
            Fate::Ends(Ending::Now(failure))
        })
    }

    fn carry_out<'a>(&'a self, _: &'a mut Job<()>, ending: Ending) -> BoxFuture<'a, Outcome> {
        Box::pin(async move { Outcome::Failed(ending.into_failure()) })
    }
}

impl<T: Send + 'static> Join<T> {
    /// Takes a message whose parts have ended to its settler. `permits` limits the calls of the
    /// failure handler.
    pub(super) async fn see_to(&self, troubled: Troubled<T>, permits: &Semaphore, span: &Span) {
        let Troubled { mut held, outcome, cause } = troubled;
        let (job, policy) = (&mut held.jobs[0], &self.policy);
        let (tag, receipt) = (job.tag, Receipt::of_mut(&mut job.message));
        let Outcome::Failed(failure) = outcome else {
            self.set_going_back(tag);
            self.handling.hold(receipt, receipt.drop_delay()).await;
            return self.conclude(held.jobs.remove(0), outcome);
        };
        let mut ruling = match cause {
            Some(Cause::Judged(ruling)) => ruling.without_wait(),
            Some(Cause::Unjudged(failed)) => {
                policy.judge(receipt, tag, Failed { can_wait: false, ..failed })
            }
            None => {
                self.site.note_error(&failure);
                policy.judge(receipt, tag, Failed::new(&self.site, failure, 1))
            }
        };
        let permit = permits.acquire().await;
        self.handling.show(job, &mut ruling, span.clone()).await;
        drop(permit);
        let ending = self.handling.ending(job, ruling);
        if let Ending::AfterDelay(..) = ending {
            self.set_going_back(tag);
        }
        let waits = isize::from(ending.takes_time());
        self.budget.count_behind_failing(waits);
        let outcome = self.handling.carry_out(job, ending).await;
        self.budget.count_behind_failing(-waits);
        self.conclude(held.jobs.remove(0), outcome);
    }
}
