use super::{
    context::{Place, StepContext},
    item::Item,
    watchdog::watch,
    worker::Worker,
};
use crate::{
    Message,
    engine::{
        handler::Handler,
        link::{Alarm, Output, Reviews, poll_joined},
        node::Started,
        wiring::Wiring,
    },
};
use futures::FutureExt;
use std::{future::poll_fn, mem, sync::Arc, task::Poll};
use tokio::task::JoinSet;

/// So many of a step's workers can borrow the threads of other steps'. Quick handlers need no more.
const BORROWING_WORKERS: usize = 8;

/// Spawns a step's task.
pub(crate) fn start_step<I: Item, H: Handler<Message<I::Data>>>(
    place: Place<'_>,
    handler: H,
    output: Output<I::Source, I::Output<H::Output>>,
    wiring: Arc<Wiring<I::Source>>,
    tasks: &mut JoinSet<()>,
) -> Started<I::Source, I::Input> {
    let step = StepContext::<I, H>::new(place, handler, output, wiring);
    let queue = step.queue.clone();
    tasks.spawn(run(Arc::new(step)));
    Started { input: queue.clone(), node: queue }
}

/// Spawns workers as they are needed, and keeps the timers of retries, probes and the rate limit.
/// When the step has drained, it closes what comes next.
async fn run<I: Item, H: Handler<Message<I::Data>>>(step: Arc<StepContext<I, H>>) {
    let (mut workers, mut alarm, mut permit) = (JoinSet::new(), Alarm::default(), None);
    let (mut reviews, mut concurrency, scheduler) = (Reviews::default(), 0, &step.wiring.scheduler);
    if scheduler.is_parallel() {
        workers.spawn(watch(step.clone()));
    }
    poll_fn(|cx| {
        if reviews.is_due(cx, step.wiring.stop.changes(), || step.queue.parked()) {
            step.queue.review();
        }
        let mut is_permitted = false;
        loop {
            let duties = step.queue.duties(cx, is_permitted);
            if duties.drained {
                return Poll::Ready(());
            }
            if mem::replace(&mut concurrency, duties.concurrency) != concurrency {
                step.handler.resize(concurrency);
                step.wiring.sizing.set_step_concurrency(step.index, concurrency);
            }
            for id in duties.spawn {
                let worker = Worker::run(step.clone(), id);
                if step.has_neighbours && id < BORROWING_WORKERS {
                    workers.spawn(scheduler.worker(Box::pin(worker)));
                } else {
                    workers.spawn(worker);
                }
            }
            if !duties.throttled {
                permit = None;
            } else if permit.is_none() {
                permit = Some(Box::pin(step.queue.limiter().ready()));
            }
            is_permitted = permit.take_if(|permit| permit.poll_unpin(cx).is_ready()).is_some();
            if !(alarm.rings(cx, duties.next_due) || is_permitted) {
                // Workers never return, and catch what handlers throw: this is a stray panic.
                poll_joined(&mut workers, cx);
                return Poll::Pending;
            }
        }
    })
    .await;
    drop(permit);
    step.output.targets().iter().for_each(|next| next.close());
    if scheduler.is_parallel() {
        // The watchdog ends here, while a worker may still be lending its thread.
        scheduler.reclaim();
    }
    workers.shutdown().await;
}
