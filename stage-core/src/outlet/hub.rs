use super::Exchange;
use crate::{
    CancelReason, PushError, SubscriptionId,
    contain::{Contained, discard_each},
    control::{Control, Notice},
    dispatch::Fetched,
    isolate::catch_sync,
    log_limit::LogLimit,
    subscription::Link,
    waker::remember,
};
use parking_lot::{Mutex, MutexGuard};
use std::{
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};
use tokio::sync::Notify;

pub(crate) type DiscardHook<T> = Contained<Box<dyn Fn(T) + Send + Sync>>;

/// An [`Exchange`] behind a lock. Wakes tasks and drops events only once that is released.
pub(crate) struct Hub<T> {
    state: Mutex<State<T>>,
    pub(crate) control: Arc<Control>,
    on_discard: Option<DiscardHook<T>>,
    discard_log: LogLimit,
    /// Keeps waiting pushers in order: only its holder waits on `room`.
    turnstile: tokio::sync::Mutex<()>,
    room: Notify,
}

type Locked<'a, T> = MutexGuard<'a, State<T>>;

struct State<T> {
    exchange: Exchange<T>,
    stage: Option<Waker>,
    /// The stage waits for its buffer to empty, not for demand.
    draining: bool,
    pusher_waits: bool,
}

impl<T: 'static> Hub<T> {
    pub(crate) fn new(
        exchange: Exchange<T>,
        control: Arc<Control>,
        on_discard: Option<DiscardHook<T>>,
    ) -> Self {
        let state = State { exchange, stage: None, draining: false, pusher_waits: false };
        Self {
            state: Mutex::new(state),
            control,
            on_discard,
            discard_log: LogLimit::new(1),
            turnstile: Default::default(),
            room: Notify::new(),
        }
    }

    #[inline]
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Exchange<T>) -> R) -> R {
        self.update_locked(self.state.lock(), change)
    }

    #[inline]
    fn update_locked<R>(
        &self,
        state: Locked<'_, T>,
        change: impl FnOnce(&mut Exchange<T>) -> R,
    ) -> R {
        self.locked(state, |state| {
            let result = change(&mut state.exchange);
            let exchange = &mut state.exchange;
            if state.stage.is_some()
                && (state.draining || exchange.demand() > 0)
                && let Some(stage) = state.stage.take()
            {
                exchange.subscribers.wakers.push(stage);
            }
            result
        })
    }

    /// Makes a change, lets go of the lock, and then does what the change has left to do.
    #[inline]
    fn locked<R>(&self, mut state: Locked<'_, T>, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let result = change(&mut state);
        let room = state.pusher_waits && state.exchange.takes_push();
        state.pusher_waits &= !room;
        let exchange = &mut state.exchange;
        if room || exchange.fault.is_some() || !exchange.shed.is_empty() {
            self.unlock_slowly(state, room);
        } else if exchange.subscribers.wakers.len() <= 1 {
            let waker = exchange.subscribers.wakers.pop();
            drop(state);
            waker.into_iter().for_each(Waker::wake);
        } else {
            let wakers = mem::take(&mut exchange.subscribers.wakers);
            drop(state);
            wakers.into_iter().for_each(Waker::wake);
        }
        result
    }

    #[cold]
    fn unlock_slowly(&self, mut state: Locked<'_, T>, room: bool) {
        let exchange = &mut state.exchange;
        let wakers = mem::take(&mut exchange.subscribers.wakers);
        let (shed, fault) = (mem::take(&mut exchange.shed), exchange.fault.clone());
        let (total, reason) = (exchange.discarded, exchange.shed_reason);
        self.control.count_discarded(shed.len());
        drop(state);

        wakers.into_iter().for_each(Waker::wake);
        if room {
            self.room.notify_one();
        }
        if let Some(fault) = fault {
            self.control.abort(fault);
        }
        let (stage, count) = (&*self.control.name, shed.len());
        if count > 0
            && let Some(suppressed) = self.discard_log.admit()
        {
            tracing::warn!(stage, count, total, reason, suppressed, "events discarded");
        }
        let Some(hook) = &self.on_discard else { return discard_each(shed) };
        for event in shed {
            if let Err(failure) = catch_sync(|| hook(event)) {
                self.control.abort(failure);
            }
        }
    }

    /// For the stage's task: hands over what it emitted, and gives the demand. If there is none,
    /// the task is woken when there is.
    #[inline(always)]
    pub(crate) fn exchange(&self, cx: &mut Context<'_>, emitted: &mut Vec<T>) -> usize {
        let mut state = self.state.lock();
        let exchange = &mut state.exchange;
        let left = exchange.subscribers.total_demand().checked_sub(emitted.len());
        let (Some(id), Some(demand)) = (exchange.straight_to(), left) else {
            return self.exchange_by_dispatch(state, cx, emitted);
        };
        let mut subscriber = None;
        if !emitted.is_empty() {
            exchange.emitted += emitted.len() as u64;
            subscriber = exchange.subscribers.send_to_sole(id, emitted);
        }
        if demand == 0 {
            remember(&mut state.stage, cx.waker());
        }
        drop(state);
        subscriber.into_iter().for_each(Waker::wake);
        demand
    }

    #[inline(never)]
    fn exchange_by_dispatch(
        &self,
        state: Locked<'_, T>,
        cx: &mut Context<'_>,
        emitted: &mut Vec<T>,
    ) -> usize {
        self.locked(state, |state| {
            if !emitted.is_empty() {
                state.exchange.emit(emitted);
            }
            let demand = state.exchange.demand();
            if demand == 0 {
                remember(&mut state.stage, cx.waker());
            }
            demand
        })
    }

    /// For a subscriber: see [`Inbox::poll_receive`](super::Inbox::poll_receive).
    #[inline(always)]
    pub(super) fn poll_receive(
        &self,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        ask: usize,
        max: usize,
        into: &mut Fetched<T>,
    ) -> Poll<usize> {
        let mut state = self.state.lock();
        if state.exchange.straight_to() != Some(id) || state.pusher_waits {
            return self.receive_by_dispatch(state, cx, id, ask, max, into);
        }
        let subscribers = &mut state.exchange.subscribers;
        let count = subscribers.serve_sole(id, ask, into, max, cx.waker());
        let stage = if subscribers.total_demand() > 0 { state.stage.take() } else { None };
        drop(state);
        stage.into_iter().for_each(Waker::wake);
        if count > 0 { Poll::Ready(count) } else { Poll::Pending }
    }

    #[inline(never)]
    fn receive_by_dispatch(
        &self,
        state: Locked<'_, T>,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        ask: usize,
        max: usize,
        into: &mut Fetched<T>,
    ) -> Poll<usize> {
        self.update_locked(state, |exchange| {
            exchange.subscribers.finish_handling(id);
            exchange.top_up(id, ask);
            match exchange.subscribers.take(id, into, max, cx.waker()) {
                (0, emptied) if !emptied || exchange.ending_for(id).is_none() => Poll::Pending,
                (count, _) => Poll::Ready(count),
            }
        })
    }

    /// For the stage's task: waits until the buffer is empty, or nobody is left to take it.
    pub(crate) fn poll_drained(
        &self,
        cx: &mut Context<'_>,
        stopping: bool,
        unreachable: bool,
    ) -> Poll<()> {
        self.locked(self.state.lock(), |state| {
            state.exchange.close(stopping);
            let deserted = state.exchange.subscribers.active() == 0 && (stopping || unreachable);
            let unclaimed = if unreachable { state.exchange.unclaimed() } else { 0 };
            if deserted || state.exchange.buffered() <= unclaimed {
                return Poll::Ready(());
            }
            state.draining = true;
            remember(&mut state.stage, cx.waker());
            Poll::Pending
        })
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.update(|exchange| {
            exchange.paused = paused;
            self.control.set_paused(paused);
            exchange.dispatch();
        });
        self.control.interrupt();
    }

    pub(crate) async fn push(&self, mut event: T) -> Result<(), PushError<T>> {
        let _turn = self.turnstile.lock().await;
        loop {
            let pushed = self.locked(self.state.lock(), |state| {
                let pushed = state.exchange.push(event);
                state.pusher_waits = matches!(pushed, Err(PushError::Full(_)));
                pushed
            });
            match pushed {
                Err(PushError::Full(refused)) => event = refused,
                pushed => return pushed,
            }
            self.room.notified().await;
        }
    }
}

impl<T: Send + 'static> Link for Hub<T> {
    fn ask(&self, id: SubscriptionId, count: usize) {
        self.update(|exchange| exchange.top_up(id, count));
    }

    fn cancel(&self, id: SubscriptionId, reason: &CancelReason) {
        if self.update(|exchange| exchange.cancel(id)) {
            self.control.notify(Notice::Left(id, reason.clone()));
        }
    }

    fn narrow(&self, id: SubscriptionId, running: usize, workers: usize) -> bool {
        self.update(|exchange| {
            let open = exchange.subscribers.narrow(id, running, workers);
            exchange.top_up(id, 0);
            open
        })
    }

    fn owed(&self, id: SubscriptionId) -> usize {
        self.state.lock().exchange.subscribers.owed(id)
    }

    fn name(&self) -> &str {
        &self.control.name
    }
}
