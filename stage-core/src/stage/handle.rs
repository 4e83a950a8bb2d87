use super::{
    Emitter,
    inputs::Input,
    mailbox::{Line, Mailbox},
    role::{Emits, Receives, Role},
    supervise::State,
};
use crate::{
    CallError, Outlet, StageError, StageStats, SubscribeOptions, Subscription, contain::Contained,
    control::Control, outlet::Inbox,
};
use parking_lot::Mutex;
use std::{fmt, ops::Deref, sync::Arc, time::Duration};
use tokio::sync::{oneshot, watch};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

type EndingReceiver = watch::Receiver<Option<Result<(), StageError>>>;

/// A running stage, and the right to its final state.
///
/// It dereferences to a [`StageHandle`]. Dropping it detaches the stage, which goes on for as long
/// as it is connected to anything.
pub struct Stage<R: Role> {
    pub(super) handle: StageHandle<R>,
    pub(super) result: oneshot::Receiver<Result<State<R>, StageError>>,
}

impl<R: Role> Stage<R> {
    /// A handle that can be cloned and sent to other tasks.
    pub fn handle(&self) -> StageHandle<R> {
        self.handle.clone()
    }

    /// Waits for the stage to end, and gives its state or the cause of its failure.
    ///
    /// Cancelling it detaches the stage.
    pub async fn join(self) -> Result<R::State, StageError> {
        let Self { handle, result } = self;
        let control = handle.control().clone();
        drop(handle);
        result.await.unwrap_or_else(|_| Err(cancelled(&control))).map(Contained::into_inner)
    }

    /// Requests a stop, then [joins](Self::join).
    pub async fn shutdown(self) -> Result<R::State, StageError> {
        self.stop();
        self.join().await
    }
}

fn cancelled(control: &Control) -> StageError {
    StageError::new(&control.name, "its task was cancelled")
}

/// Controls a running stage. Cheap to clone.
///
/// Its methods that are not async answer at once, even while a callback is waiting or from inside
/// one. For a stage that emits, it dereferences to the [`Outlet`].
pub struct StageHandle<R: Role> {
    outlet: Outlet<R::Out>,
    line: Arc<Line<R>>,
    ending: EndingReceiver,
}

impl<R: Role> StageHandle<R> {
    pub(super) fn new(
        outlet: Outlet<R::Out>,
        mailbox: &Arc<Mailbox<R>>,
        ending: EndingReceiver,
    ) -> Self {
        let line = Line { mailbox: mailbox.clone(), control: outlet.hub.control.clone() };
        Self { outlet, line: Arc::new(line), ending }
    }

    fn control(&self) -> &Arc<Control> {
        &self.line.control
    }

    /// The stage's name.
    pub fn name(&self) -> &str {
        &self.control().name
    }

    /// Requests a stop: the stage takes no more events, handles and delivers those that it has,
    /// and ends. At its `shutdown_timeout` it is cut off. A second request does nothing.
    pub fn stop(&self) {
        self.control().stop();
    }

    /// Waits for the stage to end. Cancelling it loses nothing.
    pub async fn ended(&self) -> Result<(), StageError> {
        let mut ending = self.ending.clone();
        let result = ending.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        result.unwrap_or_else(|| Err(cancelled(self.control())))
    }

    /// A snapshot of the stage's status and counters.
    pub fn stats(&self) -> StageStats {
        self.outlet.stats()
    }

    /// Runs `f` on the stage's state between two callbacks, and gives its result.
    ///
    /// A producer that waits in [`Emitter::until_interrupted`](crate::Emitter::until_interrupted)
    /// makes way at once, as the bundled ones do. Any other wait keeps the state borrowed, and so
    /// does the callback that a call is made from: after 5 s the call gives up with
    /// [`CallError::Busy`]. A panic in `f` counts as one in a callback.
    ///
    /// If it is cancelled or gives up, `f` does not run later.
    pub async fn call<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut R::State) -> T + Send + 'static,
    ) -> Result<T, CallError> {
        self.call_timeout(f, CALL_TIMEOUT).await
    }

    /// [`call`](Self::call) with another timeout.
    pub async fn call_timeout<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut R::State) -> T + Send + 'static,
        timeout: Duration,
    ) -> Result<T, CallError> {
        self.request(|state, _| f(state), timeout).await
    }

    async fn request<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut R::State, &mut Emitter<R::Out>) -> T + Send + 'static,
        timeout: Duration,
    ) -> Result<T, CallError> {
        // Whoever takes the closure out first decides: the stage runs it, or the caller gives up.
        let claim = Arc::new(Mutex::new(Some(Contained::new(f))));
        let (reply, mut result) = oneshot::channel();
        let offered = claim.clone();
        self.post(move |state, out| {
            let f = offered.lock().take_if(|_| !reply.is_closed());
            if let Some(f) = f {
                let output = Contained::new(f.into_inner()(state, out));
                out.flush();
                let _ = reply.send(output);
            }
        })?;
        let result = match tokio::time::timeout(timeout, &mut result).await {
            Ok(result) => result,
            Err(_) if claim.lock().take().is_some() => return Err(CallError::Busy),
            Err(_) => result.await,
        };
        result.map(Contained::into_inner).map_err(|_| CallError::Ended)
    }

    /// Has `f` run on the stage's state between two callbacks, without waiting for that.
    ///
    /// At most 10,000 closures wait for one stage.
    pub fn cast(&self, f: impl FnOnce(&mut R::State) + Send + 'static) -> Result<(), CallError> {
        self.post(|state, _| f(state))
    }

    fn post(
        &self,
        f: impl FnOnce(&mut R::State, &mut Emitter<R::Out>) + Send + 'static,
    ) -> Result<(), CallError> {
        self.line.mailbox.post(Contained::new(Box::new(f)))?;
        self.control().interrupt();
        Ok(())
    }

    pub(super) fn connect(
        &self,
        producer: &Outlet<R::In>,
        options: SubscribeOptions<R::In>,
        replaces: Option<&Subscription>,
    ) -> Result<Subscription, StageError> {
        let refused = |cause: crate::Failure| StageError::new(&self.control().name, cause);
        options.demand.check().map_err(|error| refused(error.into()))?;
        let mailbox = &self.line.mailbox.0;
        {
            let mut mail = mailbox.lock();
            if mail.sealed {
                return Err(refused("it has ended, so it cannot subscribe".into()));
            }
            mail.connecting += 1;
        }
        replaces.inspect(|old| old.cancel());
        let opened = Inbox::open(&producer.hub, &options, false);
        let subscription = opened.as_ref().map(|inbox| inbox.subscription.clone());
        let subscription = subscription.map_err(|error| refused(error.clone().into()));
        let after = replaces.map(Subscription::id);
        let input = opened.ok().map(|inbox| Input {
            inbox,
            mode: options.mode,
            stays: options.stays,
            after,
        });

        let mut mail = mailbox.lock();
        mail.connecting -= 1;
        if !mail.sealed {
            mail.inputs.extend(input);
        }
        drop(mail);
        self.control().interrupt();
        subscription
    }
}

impl<R: Emits> StageHandle<R> {
    /// The stage's emitting side.
    pub fn outlet(&self) -> Outlet<R::Out> {
        self.outlet.clone()
    }

    /// Like [`call`](Self::call), and `f` can emit. Its events are sent or buffered before the
    /// reply comes.
    ///
    /// As with any callback's events, a full buffer does not hold them back. To wait for room, use
    /// [`Outlet::push`].
    pub async fn call_emitting<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut R::State, &mut Emitter<R::Out>) -> T + Send + 'static,
    ) -> Result<T, CallError> {
        self.request(f, CALL_TIMEOUT).await
    }

    /// Like [`cast`](Self::cast), and `f` can emit as in [`call_emitting`](Self::call_emitting).
    pub fn cast_emitting(
        &self,
        f: impl FnOnce(&mut R::State, &mut Emitter<R::Out>) + Send + 'static,
    ) -> Result<(), CallError> {
        self.post(f)
    }
}

impl<R: Receives> StageHandle<R> {
    /// Subscribes this stage to `producer`. Pass a [`Demand`](crate::Demand) as `options`.
    pub fn subscribe_to(
        &self,
        producer: &Outlet<R::In>,
        options: impl Into<SubscribeOptions<R::In>>,
    ) -> Result<Subscription, StageError> {
        self.connect(producer, options.into(), None)
    }

    /// Cancels `old` and subscribes again, without the stage ending in between or events
    /// overtaking each other. If the dispatcher refuses `options`, `old` stays cancelled.
    pub fn resubscribe(
        &self,
        old: &Subscription,
        producer: &Outlet<R::In>,
        options: impl Into<SubscribeOptions<R::In>>,
    ) -> Result<Subscription, StageError> {
        self.connect(producer, options.into(), Some(old))
    }
}

impl<R: Role> Deref for Stage<R> {
    type Target = StageHandle<R>;

    fn deref(&self) -> &StageHandle<R> {
        &self.handle
    }
}

impl<R: Emits> Deref for StageHandle<R> {
    type Target = Outlet<R::Out>;

    fn deref(&self) -> &Outlet<R::Out> {
        &self.outlet
    }
}

impl<R: Role> Clone for StageHandle<R> {
    fn clone(&self) -> Self {
        Self { outlet: self.outlet.clone(), line: self.line.clone(), ending: self.ending.clone() }
    }
}

impl<R: Role> fmt::Debug for Stage<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Stage").field(&self.name()).finish()
    }
}

impl<R: Role> fmt::Debug for StageHandle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StageHandle").field(&self.name()).finish()
    }
}
