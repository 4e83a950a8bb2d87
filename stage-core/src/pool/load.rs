use crate::{Subscription, SubscriptionId, waker::remember};
use parking_lot::Mutex;
use std::{
    collections::BTreeMap,
    task::{Context, Poll, Waker},
};

/// How many jobs a pool that is a consumer has under way. They count against its demand.
pub(super) struct Load {
    workers: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    running: usize,
    /// The stage has events in hand, and waits for a free worker.
    stage: Option<Waker>,
    /// Subscriptions that may ask for nothing until a job has ended.
    blocked: BTreeMap<SubscriptionId, Subscription>,
}

// It runs no code of the user's, so a panic cannot leave it half changed.
impl std::panic::RefUnwindSafe for Load {}

impl Load {
    pub(super) fn new(workers: usize) -> Self {
        Self { workers, state: Mutex::default() }
    }

    /// Waits for a free worker, then counts up to `wanted` jobs as running and says how many.
    pub(super) fn poll_start(&self, cx: &mut Context<'_>, wanted: usize) -> Poll<usize> {
        let mut state = self.state.lock();
        let count = wanted.min(self.workers - state.running);
        if count == 0 {
            remember(&mut state.stage, cx.waker());
            return Poll::Pending;
        }
        state.running += count;
        Poll::Ready(count)
    }

    /// Narrows a subscription's window by the running jobs.
    ///
    /// One that stays open needs no news of their ending: its next event brings it here again.
    pub(super) fn narrow(&self, subscription: &Subscription) {
        let mut state = self.state.lock();
        let open = subscription.link.narrow(subscription.id, state.running, self.workers);
        if !open {
            state.blocked.entry(subscription.id).or_insert_with(|| subscription.clone());
        }
    }

    /// A job has ended, after its last restart.
    pub(super) fn finish(&self) {
        let mut state = self.state.lock();
        state.running -= 1;
        // Under the lock, so that an older count cannot overwrite a newer one.
        while let Some((_, subscription)) = state.blocked.pop_last() {
            subscription.link.narrow(subscription.id, state.running, self.workers);
        }
        let stage = state.stage.take();
        drop(state);
        stage.into_iter().for_each(Waker::wake);
    }
}

/// Subscriptions outlive a pool whose stage restarts, and its cancelled jobs never finish.
impl Drop for Load {
    fn drop(&mut self) {
        for subscription in self.state.get_mut().blocked.values() {
            subscription.link.narrow(subscription.id, 0, self.workers);
        }
    }
}
