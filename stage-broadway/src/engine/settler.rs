use super::{discard, shared::Shared, state::Job};
use crate::Outcome;
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use stage_core::{__private::Tally, Settlement};
use std::{
    collections::BTreeMap,
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Context, Poll},
};
use tokio::time::Instant;

/// With this many handlers at work, they tend to finish in waves. The tasks that are already woken
/// then run before the settler does, so that a wave makes one round instead of one per message.
const CROWD: usize = 32;

/// Tells one source what became of its messages, and only then frees their budget.
struct Settler<T, U> {
    shared: Arc<Shared<T, U>>,
    lane: usize,
    queue: Vec<Job<T>>,
    others: Vec<(usize, Outcome)>,
    /// When the oldest of those was received.
    oldest: Option<Instant>,
    round: Round<T, U>,
    /// What the source has just been told of.
    told: Option<Tally>,
    /// It has left messages in the lane, and gone to the back of tokio's queue. See [`CROWD`].
    gathering: bool,
    /// Rounds that the next need not wait for. Each gives its `oldest`, of which these are counts.
    overlapping: FuturesUnordered<BoxFuture<'static, Option<Instant>>>,
    ages: BTreeMap<Instant, usize>,
}

/// Messages that their source is told of together.
struct Round<T, U> {
    shared: Arc<Shared<T, U>>,
    settlement: Settlement,
}

pub(super) async fn run<T: Send + 'static, U: Send + 'static>(
    shared: Arc<Shared<T, U>>,
    lane: usize,
) {
    let (queue, others, oldest, told, gathering, overlapping, ages) = Default::default();
    let round = Round { shared: shared.clone(), settlement: Settlement::new() };
    let mut settler =
        Settler { shared, lane, queue, others, oldest, round, told, gathering, overlapping, ages };
    loop {
        poll_fn(|cx| settler.poll_queue(cx)).await;
        settler.fill_round();
        if settler.round.settlement.may_overlap() {
            settler.overlap();
        } else {
            settler.told = Some(settler.round.deliver().await);
        }
    }
}

impl<T: Send + 'static, U: Send + 'static> Settler<T, U> {
    /// Reports the last round and takes the next, under one lock.
    fn poll_queue(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.overlapping.is_empty()
            && let Poll::Ready(Some(oldest)) = self.overlapping.poll_next_unpin(cx)
        {
            if let Some((at, count)) = oldest.and_then(|at| self.ages.remove_entry(&at)) {
                self.ages.extend((count > 1).then_some((at, count - 1)));
            }
        }
        let told = self.told.take().map(|tally| (tally, Instant::now()));
        self.shared.update(|state| {
            if let Some((tally, now)) = &told {
                state.settled(tally, *now);
            }
            let lane = &mut state.lanes[self.lane];
            let overlapping = self.ages.first_key_value().map(|it| *it.0);
            self.gathering = !self.gathering && state.crew.busy >= CROWD && !lane.queue.is_empty();
            if self.gathering {
                lane.oldest[1] = overlapping;
                return;
            }
            self.oldest = lane.oldest[0];
            lane.oldest = [None, overlapping.or(self.oldest)];
            mem::swap(&mut lane.queue, &mut self.queue);
            mem::swap(&mut lane.others, &mut self.others);
            if self.queue.is_empty() {
                lane.bell.listen(cx.waker());
            }
        });
        if self.gathering {
            cx.waker().wake_by_ref();
        }
        self.shared.publish();
        if self.queue.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }

    fn fill_round(&mut self) {
        let (settlement, mut next) = (&mut self.round.settlement, 0);
        let others = self.others.drain(..).map(|(place, outcome)| (place, Some(outcome)));
        for (place, outcome) in others.chain([(self.queue.len(), None)]) {
            settlement.add_successes(&mut self.queue[next..place], |job| job.message.receipt());
            if let Some(outcome) = outcome {
                settlement.add_receipt(self.queue[place].message.receipt(), outcome);
            }
            next = place + 1;
        }
        // Only the user's data can panic when it is dropped.
        if mem::needs_drop::<T>() {
            self.queue.drain(..).for_each(discard)
        } else {
            self.queue.clear()
        }
    }

    #[cold]
    fn overlap(&mut self) {
        let (settlement, oldest) = (mem::take(&mut self.round.settlement), self.oldest);
        let mut round = Round { shared: self.shared.clone(), settlement };
        oldest.into_iter().for_each(|at| *self.ages.entry(at).or_default() += 1);
        self.overlapping.push(Box::pin(async move {
            let tally = round.deliver().await;
            round.shared.update(|state| state.settled(&tally, Instant::now()));
            oldest
        }));
    }
}

impl<T, U> Round<T, U> {
    #[inline]
    async fn deliver(&mut self) -> Tally {
        let timer = self.shared.control.meters.timer();
        let tally = self.settlement.deliver().await;
        self.shared.control.meters.acknowledged(timer);
        tally
    }
}

impl<T, U> Drop for Round<T, U> {
    /// An acknowledger that is cut off counts as having failed.
    fn drop(&mut self) {
        let mut tally = self.settlement.tally().clone();
        tally.ack_failures = tally.total();
        self.shared.update(|state| {
            if tally.total() > 0 && !state.phase.ended {
                state.settled(&tally, Instant::now());
            }
        });
    }
}
