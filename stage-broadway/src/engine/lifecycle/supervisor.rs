use super::{
    running::{RunResult, Running},
    signal::StopTrigger,
};
use crate::{
    Failure,
    engine::{
        node::Signal,
        source::{Closing, Settle},
    },
};
use futures::{
    FutureExt, StreamExt,
    future::{Either, OptionFuture, select},
    stream::FuturesUnordered,
};
use stage_core::{contain::discard, host::after};
use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep_until, timeout},
};

/// This long into a stop, batches no longer wait for a slow source, nor messages for a permit.
const PATIENCE: Duration = Duration::from_secs(1);

/// After the deadline, how long cancelled tasks get to end, and acknowledgers to hand back.
const GRACE: Duration = Duration::from_secs(2);

type Stops = FuturesUnordered<StopTrigger>;

/// Owns a pipeline's tasks, and takes it through its shutdown.
///
/// A stop only ends the input. Each node then closes the next when it has drained, and the
/// supervisor steps in only if that takes until the deadline.
pub(super) struct Supervisor<T: Send> {
    pub(super) running: Arc<Running<T>>,
    /// The intake, the monitor and the flusher, which run until they are cancelled.
    pub(super) intake: JoinSet<()>,
    /// Those of the steps, `prepare` and the batchers.
    pub(super) tasks: JoinSet<()>,
    /// Closed once those, and the tasks that they have spawned, are gone.
    pub(super) alive: watch::Sender<()>,
    pub(super) settle: Arc<Settle<T>>,
    pub(super) settlers: JoinSet<()>,
    pub(super) ended: watch::Sender<RunResult>,
}

impl<T: Send> Supervisor<T> {
    /// Any of the `stops` requests a stop, and the `abort` has its deadline come at once.
    pub(super) async fn run(self, stops: Stops, abort: Option<StopTrigger>, sources: Closing) {
        let running = self.running.clone();
        let abort = async {
            if OptionFuture::from(abort).await.is_some() {
                running.abort();
            }
            std::future::pending::<()>().await
        };
        select(pin!(self.supervise(stops, sources)), pin!(abort)).await;
    }

    async fn supervise(mut self, mut stops: Stops, sources: Closing) {
        let running = self.running.clone();
        let (pipeline, stop) = (running.name(), &running.controls().stop);
        let drained = match select(pin!(self.drain()), pin!(deadline(&running, &mut stops))).await {
            Either::Left((drained, _)) => drained.map_err(|panic| stop.fail(panic)).is_ok(),
            Either::Right(_) => {
                stop.reach_deadline();
                false
            }
        };
        if !stop.is_requested()
            && let Some(error) = running.policy().error_if_any_away()
        {
            stop.fail(error.into());
        }
        running.stop();
        stops.into_iter().for_each(discard);
        if !drained {
            self.cancel().await;
        }
        let _ = timeout(GRACE, self.intake.shutdown()).await;
        let _ = timeout(GRACE, self.settlers.shutdown()).await;
        self.let_go();

        sources.finish().await.for_each(|error| stop.source_failed(error));
        running.publish_losses();
        let result = running.result();
        match &result {
            Ok(report) => tracing::info!(pipeline, ?report, "pipeline stopped"),
            Err(error) => {
                let (report, error) = (error.report(), error.failure());
                tracing::error!(pipeline, ?report, %error, "pipeline failed");
            }
        }
        self.ended.send_replace(Some(result));
    }

    /// Waits until the input has ended and every message is settled.
    ///
    /// The tasks catch what handlers throw, so an error is a stray panic.
    async fn drain(&mut self) -> Result<(), Failure> {
        let mut closed = false;
        poll_fn(|cx| {
            for tasks in [&mut self.intake, &mut self.tasks, &mut self.settlers] {
                while let Poll::Ready(Some(joined)) = tasks.poll_join_next(cx) {
                    joined?;
                }
            }
            if self.tasks.is_empty() && !std::mem::replace(&mut closed, true) {
                self.settle.close();
            }
            if self.settlers.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Cancels the handlers, hands their messages back, and gives the sources a moment to hear.
    async fn cancel(&mut self) {
        let (pipeline, controls) = (self.running.name(), self.running.controls());
        let count = controls.budget.unsettled();
        tracing::warn!(pipeline, count, "work cancelled; its messages are handed back");
        controls.signal(Signal::Cancel);
        self.tasks.abort_all();
        let _ = timeout(GRACE, self.intake.shutdown().then(|()| self.alive.closed())).await;
        self.settle.close();
        let _ = timeout(GRACE, async { while self.settlers.join_next().await.is_some() {} }).await;
    }

    /// Only work that could not be cancelled leaves anything by now. Dropping it requeues it.
    fn let_go(&self) {
        self.running.controls().signal(Signal::End);
        self.settle.end();
        self.running.write_off();
    }
}

/// Waits for a stop request, and then for the deadline. Meanwhile the nodes wait for less and less.
async fn deadline<T>(running: &Running<T>, stops: &mut Stops) {
    let (controls, limit) = (running.controls(), running.config().shutdown_timeout);
    let mut stops = stops.chain(futures::stream::pending());
    select(pin!(controls.stop.requested()), stops.next()).await;
    running.stop();
    tracing::info!(pipeline = running.name(), "pipeline stopping");

    let began = Instant::now();
    controls.stop.set_deadline(after(began, limit));
    let at = |wait| sleep_until(after(began, wait));
    let impatience = async {
        at(PATIENCE).await;
        running.set_hurried(true);
        controls.stop.lose_patience();
        controls.signal(Signal::StopWaitingForPermits);
        std::future::pending::<()>().await
    };
    let deadline = async {
        at(limit / 2).await;
        controls.signal(Signal::FlushAlways);
        at(limit).await;
    };
    select(select(pin!(impatience), pin!(deadline)), pin!(controls.stop.aborted())).await;
}

impl<T: Send> Drop for Supervisor<T> {
    /// If the runtime is shut down first, the messages still go back, and the handles hear of it.
    fn drop(&mut self) {
        if self.ended.borrow().is_none() {
            let controls = self.running.controls();
            controls.stop.fail("its runtime was shut down".into());
            self.running.stop();
            controls.signal(Signal::Cancel);
            self.let_go();
            self.ended.send_replace(Some(self.running.result()));
        }
    }
}
