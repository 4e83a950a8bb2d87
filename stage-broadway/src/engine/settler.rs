use super::shared::{Shared, discard};
use crate::{Message, Outcome};
use stage_core::{__private::Tally, Settlement};
use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Context, Poll},
};
use tokio::time::Instant;

/// Tells one source what became of its messages, and only then frees their budget.
struct Settler<T, U> {
    shared: Arc<Shared<T, U>>,
    lane: usize,
    queue: Vec<(Message<T>, Outcome)>,
    settlement: Settlement,
    /// What the source has just been told of.
    told: Option<Tally>,
}

pub(super) async fn run<T, U>(shared: Arc<Shared<T, U>>, lane: usize) {
    let (queue, settlement, told) = Default::default();
    let mut settler = Settler { shared, lane, queue, settlement, told };
    loop {
        poll_fn(|cx| settler.poll_queue(cx)).await;
        for (mut message, outcome) in settler.queue.drain(..) {
            settler.settlement.add_receipt(message.receipt(), outcome);
            discard(message);
        }
        let timer = settler.shared.control.meters.timer();
        settler.told = Some(settler.settlement.deliver().await);
        settler.shared.control.meters.acknowledged(timer);
    }
}

impl<T, U> Settler<T, U> {
    /// Reports the last round and takes the next, under one lock.
    fn poll_queue(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let told = self.told.take().map(|tally| (tally, Instant::now()));
        self.shared.update(|state| {
            if let Some((tally, now)) = &told {
                state.settled(tally, *now);
            }
            let lane = &mut state.lanes[self.lane];
            lane.oldest = [None, lane.oldest[0]];
            mem::swap(&mut lane.queue, &mut self.queue);
            if self.queue.is_empty() {
                lane.bell.listen(cx.waker());
            }
        });
        self.shared.control.meters.publish(&self.shared);
        if self.queue.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }
}

impl<T, U> Drop for Settler<T, U> {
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
