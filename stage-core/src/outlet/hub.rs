use super::{Exchange, SubscriptionId, subscription::Link};
use crate::{
    PushError,
    dispatch::remember,
    isolate::catch_sync,
    log_limit::LogLimit,
    stage::{Control, Notice},
};
use parking_lot::Mutex;
use std::{
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};
use tokio::sync::Notify;

pub(crate) type DiscardHook<T> = Box<dyn Fn(T) + Send + Sync>;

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
        self.locked(|state| {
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

    #[inline]
    fn locked<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut state = self.state.lock();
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
    fn unlock_slowly(&self, mut state: parking_lot::MutexGuard<'_, State<T>>, room: bool) {
        let exchange = &mut state.exchange;
        let wakers = mem::take(&mut exchange.subscribers.wakers);
        let (shed, fault) = (mem::take(&mut exchange.shed), exchange.fault.clone());
        let (total, ended) = (exchange.discarded, exchange.ending.is_some());
        drop(state);

        wakers.into_iter().for_each(Waker::wake);
        if room {
            self.room.notify_one();
        }
        if let Some(fault) = fault {
            self.control.abort(fault);
        }
        let (stage, count) = (&*self.control.name, shed.len());
        if count > 0 && self.discard_log.admit().is_some() {
            let reason = if ended { "the stage has ended" } else { "the buffer is full" };
            tracing::warn!(stage, count, total, reason, "events discarded");
        }
        if let Some(hook) = &self.on_discard {
            for event in shed {
                if let Err(failure) = catch_sync(|| hook(event)) {
                    self.control.abort(failure);
                }
            }
        }
    }

    /// For the stage's task: hands over what it emitted, and waits for demand.
    #[inline]
    pub(crate) fn poll_demand(
        &self,
        cx: &mut Context<'_>,
        emitted: &mut std::collections::VecDeque<T>,
    ) -> Poll<usize> {
        self.locked(|state| {
            if !emitted.is_empty() {
                state.exchange.emit(emitted);
            }
            match state.exchange.demand() {
                0 => {
                    remember(&mut state.stage, cx.waker());
                    Poll::Pending
                }
                demand => Poll::Ready(demand),
            }
        })
    }

    /// For the stage's task: waits until the buffer is empty, or nobody is left to take it.
    pub(crate) fn poll_drained(
        &self,
        cx: &mut Context<'_>,
        stopping: bool,
        wait_for_subscriber: bool,
    ) -> Poll<()> {
        self.locked(|state| {
            state.exchange.close(stopping);
            let deserted = state.exchange.subscribers.active() == 0 && !wait_for_subscriber;
            if deserted || state.exchange.buffered() == 0 {
                return Poll::Ready(());
            }
            state.draining = true;
            remember(&mut state.stage, cx.waker());
            Poll::Pending
        })
    }

    pub(crate) async fn push(&self, mut event: T) -> Result<(), PushError<T>> {
        let _turn = self.turnstile.lock().await;
        loop {
            let pushed = self.locked(|state| {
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

    fn cancel(&self, id: SubscriptionId) {
        if self.update(|exchange| exchange.cancel(id)) {
            self.control.notify(Notice::Left(id));
        }
    }

    fn outstanding(&self, id: SubscriptionId) -> usize {
        self.state.lock().exchange.subscribers.outstanding(id)
    }

    fn name(&self) -> &str {
        &self.control.name
    }
}
