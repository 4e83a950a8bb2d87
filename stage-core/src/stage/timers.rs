use crate::{Status, clock::after, control::Control};
use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::time::{Instant, Sleep, sleep, sleep_until};

/// A callback that holds up a stop for this long is named in a warning.
const SLOW_STOP: Duration = Duration::from_secs(1);

/// The timers of a stage: its own, and after a stop the warning and the deadline.
///
/// They run beside the callbacks, so that they also reach one that is waiting.
pub(super) struct Timers {
    control: Arc<Control>,
    task: Option<Waker>,
    shutdown_timeout: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    warning: Option<Pin<Box<Sleep>>>,
    deadline: Option<Pin<Box<Sleep>>>,
    warns: bool,
}

impl Timers {
    pub(super) fn new(control: Arc<Control>, shutdown_timeout: Duration, warns: bool) -> Self {
        let (task, timer, warning, deadline) = Default::default();
        Self { control, task, shutdown_timeout, timer, warning, deadline, warns }
    }

    /// The time to the shutdown deadline, or all of the timeout if no stop was requested.
    pub(super) fn time_left(&self) -> Duration {
        if self.control.is_cut_off() {
            return Duration::ZERO;
        }
        let left = |deadline: &Pin<Box<Sleep>>| {
            deadline.deadline().saturating_duration_since(Instant::now())
        };
        self.deadline.as_ref().map_or(self.shutdown_timeout, left)
    }

    /// Ready at the shutdown deadline.
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.task.as_ref().is_some_and(|task| task.will_wake(cx.waker())) {
            self.control.register(cx.waker());
            self.task = Some(cx.waker().clone());
        }
        if self.control.timer_changed() {
            self.timer = self.control.requests.lock().timer.map(|due| Box::pin(sleep_until(due)));
        }
        if self.timer.take_if(|timer| timer.as_mut().poll(cx).is_ready()).is_some() {
            self.control.interrupt();
        }
        if !self.control.is_stopping() {
            return Poll::Pending;
        }
        if self.control.is_cut_off() {
            return Poll::Ready(());
        }
        if self.deadline.is_none() && self.warns {
            self.warning = Some(Box::pin(sleep(SLOW_STOP)));
        }
        if self.warning.take_if(|warning| warning.as_mut().poll(cx).is_ready()).is_some()
            && self.control.stats().status != Status::Draining
        {
            tracing::warn!(
                stage = &*self.control.name,
                "producer is holding up a stop; wrap its wait in `Emitter::until_stopped`"
            );
        }
        let due = after(Instant::now(), self.shutdown_timeout);
        self.deadline.get_or_insert_with(|| Box::pin(sleep_until(due))).as_mut().poll(cx)
    }
}
