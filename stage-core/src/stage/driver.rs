use super::{
    Emitter, Events, Flow, StageContext,
    inputs::{Arrival, Inputs},
    mailbox::Mailbox,
    role::{Role, private::Hook},
};
use crate::{
    Backoff, Failure, FailureKind, Status, Subscription,
    clock::after,
    control::{Control, Notice},
    isolate::{catch, catch_sync},
    message::Congestion,
    outlet::Hub,
};
use std::{
    convert::identity,
    future::poll_fn,
    mem,
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::time::{Instant, Sleep, sleep_until};

const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// So many steps after each wait draw on no cooperative budget, which most stages then never touch.
const FREE_STEPS: u8 = 3;

/// Makes a callback's future and awaits it, catching a panic in either. An `async fn` would do the
/// same with a move of the arguments and a state machine more, which small groups feel.
macro_rules! call {
    ($congestion:expr, $callback:expr) => {
        'call: {
            let mut work = pin!(match $congestion.watch(|| catch_sync($callback)) {
                Ok(work) => work,
                Err(panic) => break 'call Err(panic),
            });
            poll_fn(|cx| $congestion.watch(|| catch_sync(|| work.as_mut().poll(cx)))?).await
        }
    };
}

/// Calls a stage's callbacks as demand, events and requests arrive. It outlives restarts.
pub(super) struct Driver<R: Role> {
    pub(super) control: Arc<Control>,
    pub(super) mailbox: Arc<Mailbox<R>>,
    pub(super) hub: Arc<Hub<R::Out>>,
    pub(super) inputs: Inputs<R::In>,
    pub(super) out: Emitter<R::Out>,
    congestion: Congestion,
    /// Steps since the last wait.
    steps: u8,
    poll_interval: Duration,
    backoff: Option<Backoff>,
    /// Calls in a row that emitted nothing, and that failed.
    empty_calls: u32,
    failures: u32,
    /// No events are handled until this has passed.
    rest: Option<Pin<Box<Sleep>>>,
    /// The pause that the state has been told of.
    paused: bool,
    /// The producer has said that it is done.
    done: bool,
}

enum Step {
    Attend,
    Produce(usize),
    Arrived(Arrival),
}

impl<R: Role> Driver<R> {
    pub(super) fn new(
        mailbox: Arc<Mailbox<R>>,
        hub: Arc<Hub<R::Out>>,
        poll_interval: Duration,
        backoff: Option<Backoff>,
    ) -> Self {
        let control = hub.control.clone();
        Self {
            out: Emitter::new(hub.clone(), StageContext { control: control.clone() }),
            control,
            mailbox,
            hub,
            inputs: Inputs::new(),
            congestion: Congestion::default(),
            steps: 0,
            poll_interval,
            backoff,
            empty_calls: 0,
            failures: 0,
            rest: None,
            paused: false,
            done: false,
        }
    }

    pub(super) async fn hook(&mut self, state: &mut R::State, hook: Hook) -> Result<(), Failure> {
        let result = catch(Box::pin(R::hook(state, hook, &mut self.out))).await;
        self.out.flush();
        result
    }

    pub(super) async fn init(&mut self, state: &mut R::State) -> Result<(), Failure> {
        (self.paused, self.done, self.rest) = (false, false, None);
        self.control.requests.lock().timer = None;
        self.control.set_status(Status::Starting);
        self.hook(state, Hook::Init(self.out.context().clone())).await?;
        self.control.change_status(Status::Starting, Status::Running);
        Ok(())
    }

    /// Runs until there are no more events to handle, and the state has prepared for draining.
    pub(super) async fn run(&mut self, state: &mut R::State) -> Result<(), Failure> {
        let kept: Vec<Subscription> = self.inputs.subscriptions().cloned().collect();
        for subscription in kept {
            self.hook(state, Hook::Subscribed(subscription)).await?;
        }
        self.control.raise_attention();
        loop {
            let result = match poll_fn(|cx| self.poll_step(cx)).await {
                Step::Attend => {
                    self.attend(state).await?;
                    if self.is_over() {
                        break;
                    }
                    continue;
                }
                Step::Arrived(Arrival::Ended(index)) => {
                    let (subscription, ending) = self.inputs.remove(index);
                    self.control.raise_attention();
                    self.hook(state, Hook::Unsubscribed(subscription, ending)).await?;
                    continue;
                }
                Step::Produce(_) if R::RECEIVES => continue,
                Step::Produce(demand) => {
                    self.out.active = false;
                    let (state, out) = (&mut *state, &mut self.out);
                    let flow = call!(self.congestion, move || R::produce(
                        identity(state),
                        demand,
                        identity(out)
                    ));
                    flow.map(|flow| self.produced(flow))
                }
                Step::Arrived(_) if !R::RECEIVES => continue,
                Step::Arrived(Arrival::Events(index)) => {
                    let (state, out) = (&mut *state, &mut self.out);
                    let events = Events::new(self.inputs.inbox(index));
                    let count = events.len();
                    let result = call!(self.congestion, move || R::consume(
                        identity(state),
                        events,
                        identity(out)
                    ));
                    self.consumed(index, count, result)
                }
            };
            match result {
                Err(failure) => self.back_off(failure)?,
                Ok(()) if self.failures > 0 => {
                    self.failures = 0;
                    self.out.context().report_recovered();
                }
                Ok(()) => {}
            }
            if R::EMITS
                && let Some(acknowledger) = self.congestion.take()
            {
                self.out.until_stopped(acknowledger).await;
            }
        }
        self.control.set_status(Status::Draining);
        self.hook(state, Hook::Drain).await
    }

    #[inline(always)]
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step> {
        // One lock delivers the last callback's events and reads the demand.
        let demand =
            if R::EMITS { self.hub.exchange(cx, &mut self.out.staged) } else { usize::MAX };
        let steps = mem::take(&mut self.steps);
        if steps >= FREE_STEPS {
            ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
        }
        let step = if self.control.needs_attention() {
            Step::Attend
        } else {
            if let Some(rest) = &mut self.rest {
                ready!(rest.as_mut().poll(cx));
                self.rest = None;
            }
            match demand {
                max if R::RECEIVES => Step::Arrived(ready!(self.inputs.poll(cx, max))),
                0 => return Poll::Pending,
                demand => Step::Produce(demand),
            }
        };
        self.steps = steps.saturating_add(1);
        Poll::Ready(step)
    }

    fn produced(&mut self, flow: Flow) {
        if flow == Flow::Done {
            self.done = true;
            self.control.raise_attention();
        } else if !self.out.staged.is_empty() || self.out.active {
            self.empty_calls = 0;
        } else {
            self.empty_calls = self.empty_calls.saturating_add(1);
            let polling = Backoff::exponential(FIRST_POLL_INTERVAL, self.poll_interval);
            self.rest_for(polling.delay(self.empty_calls).unwrap_or(self.poll_interval));
        }
    }

    /// Counts what a callback has taken of a group of `count`. After a success the rest is dropped.
    #[inline]
    fn consumed(
        &mut self,
        index: usize,
        count: usize,
        mut result: Result<(), Failure>,
    ) -> Result<(), Failure> {
        let fetched = &mut self.inputs.inbox(index).fetched;
        if result.is_ok() && fetched.group_len() > 0 {
            // One at a time, so that a panic leaves the others in the group.
            let left = fetched.group_len();
            result = catch_sync(|| (0..left).for_each(|_| drop(fetched.events.next())));
        }
        // This task is the only writer.
        let received = self.control.received.load(Ordering::Relaxed);
        let taken = (count - fetched.group_len()) as u64;
        self.control.received.store(received + taken, Ordering::Relaxed);
        result
    }

    fn rest_for(&mut self, delay: Duration) {
        self.rest = Some(Box::pin(sleep_until(after(Instant::now(), delay))));
    }

    /// Schedules another try with the same state, or gives the failure back.
    #[cold]
    fn back_off(&mut self, failure: Failure) -> Result<(), Failure> {
        self.failures = self.failures.saturating_add(1);
        let curable = !failure.is_permanent() && failure.kind() != FailureKind::Panic;
        let delay = self.backoff.filter(|_| curable).and_then(|wait| wait.delay(self.failures));
        let Some(delay) = delay else { return Err(failure) };
        self.control.record_error(&failure);
        self.rest_for(delay);
        Ok(())
    }

    /// Serves the requests that were waiting when it began, so that a flood cannot starve events.
    pub(super) async fn attend(&mut self, state: &mut R::State) -> Result<(), Failure> {
        self.control.clear_attention();
        while let Some(input) = { self.mailbox.0.lock().inputs.pop_front() } {
            let subscription = input.inbox.subscription.clone();
            self.inputs.add(input);
            self.hook(state, Hook::Subscribed(subscription)).await?;
        }
        let notices = self.control.requests.lock().notices.len();
        for _ in 0..notices {
            let notice = self.control.requests.lock().notices.pop_front();
            let hook = match notice {
                Some(Notice::Joined(id)) => Hook::Joined(id),
                Some(Notice::Left(id, reason)) => Hook::Left(id, reason),
                None => break,
            };
            self.hook(state, hook).await?;
        }
        if self.paused != self.control.paused.load(Ordering::SeqCst) {
            self.paused = !self.paused;
            self.hook(state, if self.paused { Hook::Paused } else { Hook::Resumed }).await?;
        }
        self.serve_calls(state)?;
        let now = Instant::now();
        if self.control.requests.lock().timer.take_if(|due| *due <= now).is_some() {
            self.hook(state, Hook::Timer).await?;
        }
        Ok(())
    }

    pub(super) fn serve_calls(&mut self, state: &mut R::State) -> Result<(), Failure> {
        let calls = self.mailbox.0.lock().calls.len();
        for _ in 0..calls {
            let Some(call) = self.mailbox.0.lock().calls.pop_front() else { break };
            let result = catch_sync(|| call.into_inner()(state, &mut self.out));
            self.out.flush();
            result?;
            // The call may have given an idle producer something to emit.
            if self.failures == 0 {
                self.rest = None;
            }
        }
        Ok(())
    }

    fn is_over(&mut self) -> bool {
        let unreachable = self.control.unreachable.load(Ordering::SeqCst);
        if R::EMITS && unreachable && self.hub.update(|outlet| outlet.subscribers.active() == 0) {
            self.control.stop();
        }
        let stopping = self.control.is_stopping();
        if !R::RECEIVES {
            return self.done || stopping;
        }
        if stopping || self.inputs.failure.is_some() {
            self.inputs.cancel_all();
            let deserted = self.hub.update(|outlet| {
                outlet.close(stopping);
                outlet.subscribers.active() == 0
            });
            if R::EMITS && stopping && deserted {
                // Nobody would take the output, so the input goes back to its producers.
                self.inputs.clear();
            }
        }
        let ends = stopping || self.inputs.concluded || self.inputs.failure.is_some();
        // Without a handle, nobody can subscribe the stage again.
        let abandoned = self.mailbox.0.lock().abandoned;
        self.inputs.is_empty() && (ends || abandoned) && self.mailbox.try_seal()
    }
}
