use super::{
    driver::Driver,
    role::{Role, private::Hook},
    timers::Timers,
};
use crate::{
    Ending, Failure, FailureKind, Restart, StageError, Status,
    contain::Contained,
    isolate::{catch_sync, isolate},
};
use futures::{FutureExt, future::BoxFuture};
use std::{
    collections::VecDeque, future::poll_fn, pin::pin, sync::atomic::Ordering, task::Poll,
    time::Duration,
};
use tokio::time::sleep;

/// How long `terminate` may take, however near or past the deadline is.
const LAST_CHANCE: Duration = Duration::from_secs(1);

pub(super) type Factory<S> = Contained<Box<dyn FnMut() -> S + Send>>;

/// The user's value.
pub(super) type State<R> = Contained<<R as Role>::State>;

/// A stage's life after `init`: running, restarting, draining and ending.
pub(super) struct Supervisor<R: Role> {
    pub(super) driver: Driver<R>,
    pub(super) factory: Option<Factory<R::State>>,
    pub(super) restart: Restart,
    pub(super) shutdown_timeout: Duration,
    /// `terminate` waits for this.
    pub(super) gate: Option<BoxFuture<'static, ()>>,
}

impl<R: Role> Supervisor<R> {
    pub(super) async fn run(mut self, state: State<R>) -> Result<State<R>, StageError> {
        let control = self.driver.control.clone();
        let mut state = Some(state);
        let mut timers = Timers::new(control.clone(), self.shutdown_timeout, !R::RECEIVES);
        let outcome = {
            let mut life = pin!(isolate(None, self.live(&mut state).map(Ok)));
            poll_fn(|cx| {
                let overdue = timers.poll(cx);
                match life.as_mut().poll(cx) {
                    Poll::Pending => overdue.map(|()| None),
                    ended => ended.map(Some),
                }
            })
            .await
        };

        let outcome = outcome.unwrap_or_else(|| {
            let timeout = self.shutdown_timeout;
            let text = format!("cut off at the `shutdown_timeout` of {timeout:?}");
            Err(Failure::new(FailureKind::Timeout, text.into()))
        });
        let outcome = outcome.unwrap_or_else(|cause| Err(StageError::new(&control.name, cause)));
        let fault = control.requests.lock().fault.take();
        let mut outcome = fault.map_or(outcome, |fault| Err(StageError::new(&control.name, fault)));

        let ending = outcome.clone().map_or_else(Ending::Failed, |()| Ending::Finished);
        self.driver.close(ending.clone());
        if let Some(gate) = self.gate.take() {
            gate.await;
        }
        if let Some(state) = &mut state {
            let patience = timers.time_left().max(LAST_CHANCE);
            let closed = isolate(Some(patience), self.driver.hook(state, Hook::Terminate(ending)));
            outcome = outcome.and(closed.await.map_err(|e| StageError::new(&control.name, e)));
        }
        control.record_end(outcome.as_ref().err().map(StageError::failure));
        match &outcome {
            Ok(()) => tracing::debug!(stage = &*control.name, "stage stopped"),
            Err(error) => tracing::error!(stage = &*control.name, %error, "stage failed"),
        }
        let lost = || StageError::new(&control.name, "it stopped during a restart");
        outcome.and_then(|()| state.ok_or_else(lost))
    }

    /// Ends a stage whose start failed after `init`.
    pub(super) async fn give_up(mut self, mut state: State<R>, error: StageError) -> StageError {
        let ending = Ending::Failed(error.clone());
        self.driver.close(ending.clone());
        self.driver.discard(&mut state, ending, self.shutdown_timeout).await;
        error
    }

    async fn live(&mut self, state: &mut Option<State<R>>) -> Result<(), StageError> {
        let control = self.driver.control.clone();
        let result = self.run_with_restarts(state).await;
        if result.is_err() {
            // The deadline now bounds the wait for subscribers to take the buffer.
            control.stop();
            self.driver.return_inputs();
        }
        let drained = self.drain(state.as_deref_mut().filter(|_| result.is_ok())).await;
        result.and(drained).map_err(|failure| StageError::new(&control.name, failure))?;
        self.driver.inputs.failure.take().map_or(Ok(()), Err)
    }

    /// `slot` holds a state from the success of its `init` until its `terminate`.
    async fn run_with_restarts(&mut self, slot: &mut Option<State<R>>) -> Result<(), Failure> {
        let (driver, mut recent) = (&mut self.driver, VecDeque::new());
        let control = driver.control.clone();
        let mut failure = None;
        loop {
            if let Some(state) = slot {
                failure = driver.run(state).await.err();
                driver.out.flush();
            }
            let Some(cause) = failure.take() else { return Ok(()) };
            let curable = !control.is_stopping() && !cause.is_permanent();
            let factory = self.factory.as_mut().filter(|_| curable);
            let Some((factory, delay)) = factory.zip(self.restart.admit(&mut recent)) else {
                return Err(cause);
            };
            control.record_error(&cause);
            if let Some(mut state) = slot.take() {
                let ending = Ending::Failed(StageError::new(&control.name, cause.clone()));
                driver.discard(&mut state, ending, self.shutdown_timeout).await;
            }
            if driver.out.until_stopped(sleep(delay)).await.is_none() {
                return Err(cause);
            }
            control.record_restart();
            match catch_sync(&mut **factory).map(Contained::new) {
                Ok(mut state) => match driver.init(&mut state).await {
                    Ok(()) => *slot = Some(state),
                    Err(error) => failure = Some(error),
                },
                Err(panic) => failure = Some(panic),
            }
        }
    }

    /// Waits for subscribers to take the buffer, answering calls meanwhile.
    async fn drain(&mut self, mut state: Option<&mut R::State>) -> Result<(), Failure> {
        let (control, hub) = (self.driver.control.clone(), self.driver.hub.clone());
        control.set_status(Status::Draining);
        poll_fn(|cx| {
            control.clear_attention();
            if let Some(state) = &mut state {
                self.driver.serve_calls(state)?;
            }
            let stopping = control.is_stopping();

            if control.requests.lock().fault.is_some() {
                return Poll::Ready(Ok(()));
            }
            let unreachable = control.unreachable.load(Ordering::SeqCst);
            hub.poll_drained(cx, stopping, unreachable).map(Ok)
        })
        .await
    }
}

impl<R: Role> Driver<R> {
    /// Terminates a state whose failure is known already, so that a second one is only logged.
    async fn discard(&mut self, state: &mut R::State, ending: Ending, patience: Duration) {
        if let Err(error) = isolate(Some(patience), self.hook(state, Hook::Terminate(ending))).await
        {
            self.control.record_failed_terminate(&error);
        }
    }

    fn return_inputs(&mut self) {
        self.mailbox.close();

        self.inputs.clear();
    }

    fn close(&mut self, ending: Ending) {
        self.return_inputs();
        self.out.flush();
        self.hub.update(|outlet| outlet.end(ending));
    }
}

/// If the task is dropped, as with its runtime, its handles and neighbours still hear of it.
impl<R: Role> Drop for Driver<R> {
    fn drop(&mut self) {
        let error = StageError::new(&self.control.name, "its task was cancelled");
        if !self.control.has_ended() {
            self.control.record_end(Some(error.failure()));
        }
        self.close(Ending::Failed(error));
        self.control.unregister();
    }
}
