use super::{
    Running, Staff, alarm::Alarm, control::Ending, discard, shared::Shared, site::Site,
    state::State,
};
use crate::{Failure, PipelineError, StageError};
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, join_all},
    stream::FuturesUnordered,
};
use stage_core::__private::after;
use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, timeout},
};

/// This long into a stop, batches no longer wait for a slow source, nor messages for a permit.
const PATIENCE: Duration = Duration::from_secs(1);

/// After the deadline, how long cancelled tasks get to end, and acknowledgers to hand back.
const GRACE: Duration = Duration::from_secs(2);

/// Keeps a pipeline's tasks and clocks, and takes it through its shutdown.
pub(super) struct Supervisor<T, U> {
    pub(super) site: Arc<Site<T, U>>,
    pub(super) staff: Arc<dyn Staff<T, U>>,
    /// Every task but the sources' and the settlers'.
    pub(super) steps: JoinSet<()>,
    pub(super) settlers: JoinSet<()>,
    pub(super) stops: FuturesUnordered<BoxFuture<'static, ()>>,
    /// Dropped to let the sources terminate.
    pub(super) gate: watch::Sender<()>,
    pub(super) closings: Vec<BoxFuture<'static, Result<(), StageError>>>,
}

#[derive(Default)]
struct Clocks {
    alarm: Alarm,
    stopped_at: Option<Instant>,
    permit: Option<BoxFuture<'static, ()>>,
    hired: usize,
}

impl<T: Send + 'static, U: Send + 'static> Supervisor<T, U> {
    pub(super) async fn run(mut self, ended: watch::Sender<Ending>) {
        let shared = self.site.shared.clone();
        let name = &shared.control.config.name;
        let mut clocks = Clocks::default();
        let drained = poll_fn(|cx| self.poll(cx, &mut clocks)).await;
        shared.stop();
        let Self { site, staff, mut steps, mut settlers, stops, gate, closings } = self;
        discard((site, staff, stops, clocks));

        shared.update(|state| state.phase.cut_off = !drained);
        let _ = timeout(GRACE, steps.shutdown()).await;
        if !drained {
            hand_back(&shared).await;
        }
        let _ = timeout(GRACE, settlers.shutdown()).await;
        // Only work that could not be cancelled leaves anything here. Dropping it requeues it.
        discard(shared.update(|state| {
            state.phase.ended = true;
            state.report.released += mem::take(&mut state.unsettled) as u64;
            let lanes = state.lanes.iter_mut().map(|lane| mem::take(&mut lane.queue));
            (lanes.collect::<Vec<_>>(), mem::take(&mut state.abandoned))
        }));

        drop(gate);
        let errors: Vec<_> = join_all(closings).await.into_iter().filter_map(Result::err).collect();
        let (report, failure) = shared.update(|state| {
            errors.into_iter().for_each(|error| state.source_failed(error));
            state.phase.closed = true;
            (state.report.clone(), state.phase.failure.clone())
        });
        shared.publish();
        match &failure {
            None => tracing::info!(pipeline = &**name, ?report, "pipeline stopped"),
            Some(error) => tracing::error!(pipeline = &**name, ?report, %error, "pipeline failed"),
        }
        let error = failure.map(|cause| PipelineError::new(name, cause, report.clone()));
        ended.send_replace(Some(error.map_or(Ok(report), Err)));
    }

    /// Ready with true once everything is settled, and with false if the rest must be cut off.
    fn poll(&mut self, cx: &mut Context<'_>, clocks: &mut Clocks) -> Poll<bool> {
        let shared = &*self.site.shared;
        let control = &shared.control;
        for tasks in [&mut self.steps, &mut self.settlers] {
            // These tasks never return, and catch what handlers throw: this is a stray panic.
            if let Poll::Ready(Some(Err(error))) = tasks.poll_join_next(cx) {
                shared.update(|state| state.fail(Failure::from(error)));
                return Poll::Ready(false);
            }
        }
        let mut stop = matches!(self.stops.poll_next_unpin(cx), Poll::Ready(Some(())));
        let (mut permitted, half_time) = (false, control.config.shutdown_timeout / 2);
        loop {
            let now = Instant::now();
            let (vacancies, throttled, retry, stopping, drained) = shared.update(|state| {
                state.bells.supervisor.listen(cx.waker());
                stop |= state.phase.failure.is_some() && !state.phase.stopping;
                state.throttled &= !permitted;
                if clocks.stopped_at.is_some_and(|at| now - at >= PATIENCE) {
                    state.lose_patience();
                }
                if clocks.stopped_at.is_some_and(|at| now - at >= half_time) {
                    state.phase.late = true;
                    state.review_batches();
                }
                if state.schedule.next_due().is_some_and(|due| due <= now) {
                    state.schedule.wake_due(now);
                }
                state.call_workers();
                let drained = state.phase.input_done && state.unsettled == 0;
                let vacancies = mem::take(&mut state.crew.vacancies);
                (
                    vacancies,
                    state.throttled,
                    state.schedule.next_due(),
                    state.phase.stopping,
                    drained,
                )
            });
            if drained {
                return Poll::Ready(true);
            }
            for id in clocks.hired..clocks.hired + vacancies {
                self.steps.spawn(self.staff.clone().worker(self.site.clone(), id));
            }
            clocks.hired += vacancies;
            if mem::take(&mut stop) {
                shared.stop();
                continue;
            }
            if stopping && clocks.stopped_at.is_none() {
                tracing::info!(pipeline = &*control.config.name, "pipeline stopping");
                clocks.stopped_at = Some(now);
            }

            if !throttled {
                clocks.permit = None;
            } else if clocks.permit.is_none() {
                let limiter = control.limiter.clone();
                clocks.permit = Some(Box::pin(async move { limiter.ready().await }));
            }
            permitted = clocks.permit.take_if(|permit| permit.poll_unpin(cx).is_ready()).is_some();
            let deadline = clocks.stopped_at.map(|at| after(at, control.config.shutdown_timeout));
            if deadline.is_some_and(|deadline| deadline <= now) {
                shared.update(|state| state.report.deadline_reached = true);
                return Poll::Ready(false);
            }
            let ahead = |wait| clocks.stopped_at.map(|at| after(at, wait)).filter(|&at| at > now);
            let next =
                [retry, ahead(PATIENCE), ahead(half_time), deadline].into_iter().flatten().min();
            if !(clocks.alarm.rings(cx, next) || permitted) {
                shared.publish();
                return Poll::Pending;
            }
        }
    }
}

/// Hands back what was cut off, and gives the acknowledgers a moment to tell the sources.
async fn hand_back<T, U>(shared: &Shared<T, U>) {
    let (pipeline, count) = (&*shared.control.config.name, shared.lock().unsettled);
    tracing::warn!(pipeline, count, "work cancelled; its messages are handed back");
    // Concurrent batch handlers have tasks of their own, which end a moment after their batcher's.
    let gathered = |state: &mut State<T, U>| (state.batch_tasks == 0).then_some(());
    let _ = timeout(GRACE, shared.until(|state| &mut state.bells.supervisor, gathered)).await;
    discard(shared.update(|state| {
        state.phase.input_done = true;
        state.hand_back_all()
    }));
    let told = |state: &mut State<T, U>| (state.settling == 0).then_some(());
    let _ = timeout(GRACE, shared.until(|state| &mut state.bells.supervisor, told)).await;
}
