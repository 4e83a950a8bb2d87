use super::{
    context::StepContext, item::Item, report::Inspection, reporter::Reporter,
    timing::WATCH_INTERVAL,
};
use crate::{
    Message,
    engine::{handler::Handler, link::woken},
};
use stage_core::host::requeue_task;
use std::{future::poll_fn, sync::Arc, task::Poll, time::Instant};

/// Looks now and then whether a thread is blocked in a run, and lets the rest of that go on.
///
/// It uses a timer, since waking a second thread for each run would cost more than the run does.
pub(super) async fn watch<I: Item, H: Handler<Message<I::Data>>>(step: Arc<StepContext<I, H>>) {
    let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    // It is never scheduled, so it needs no worker's id.
    let mut reporter = Reporter::new(&step, usize::MAX, waker.clone());
    loop {
        match step.queue.inspect(&waker, Instant::now()) {
            Inspection::Quiet => woken().await,
            Inspection::Busy => tokio::time::sleep(WATCH_INTERVAL).await,
            Inspection::BlockedHandler(run) => {
                step.wiring.scheduler.reclaim();
                reporter.take_over(&run);
                requeue_task().await;
            }
            Inspection::BlockedNode => {
                step.wiring.scheduler.reclaim();
                requeue_task().await;
            }
        }
    }
}
