use super::{attempt::Attempt, closed::ClosedBatch, context::BatchContext};
use crate::engine::{
    link::{Scheduler, poll_joined},
    policy::Permit,
};
use futures::{FutureExt, future::BoxFuture};
use std::{
    collections::BTreeMap,
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};
use tokio::{task::JoinSet, time::Instant};

/// A batcher's batches that are being handled.
pub(super) struct Calls<T, U> {
    /// With a concurrency of 1 the handler runs in the batcher's task; otherwise each has its own.
    is_inline: bool,
    /// The inline call has not been polled.
    is_fresh: bool,
    scheduler: Scheduler,
    inline: Option<BoxFuture<'static, Tried<T, U>>>,
    spawned: JoinSet<Tried<T, U>>,
    /// When those began that hold keys, in that order.
    began: BTreeMap<u64, Instant>,
    count: u64,
}

/// A batch after a try.
pub(super) struct Tried<T, U> {
    pub(super) batch: ClosedBatch<T, U>,
    pub(super) attempt: Attempt<U>,
    /// How many messages it had, and the keys that it has held.
    pub(super) had: usize,
    pub(super) keys: Vec<u32>,
    pub(super) permit: Permit,
    /// How long the try took.
    pub(super) took: Duration,
    number: u64,
}

impl<T: Send + 'static, U: Send + 'static> Calls<T, U> {
    pub(super) fn new(most_at_once: usize, scheduler: Scheduler) -> Self {
        Self {
            is_inline: most_at_once == 1,
            inline: None,
            is_fresh: false,
            scheduler,
            spawned: JoinSet::new(),
            began: BTreeMap::new(),
            count: 0,
        }
    }

    #[inline]
    pub(super) fn is_inline(&self) -> bool {
        self.is_inline
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        usize::from(self.inline.is_some()) + self.spawned.len()
    }

    /// Whether the next poll begins a handler on this task's thread.
    #[inline]
    pub(super) fn is_about_to_call(&self) -> bool {
        self.is_fresh
    }

    /// When the oldest call that holds keys began.
    pub(super) fn oldest(&self) -> Option<Instant> {
        self.began.first_key_value().map(|(_, &began)| began)
    }

    pub(super) fn start(
        &mut self,
        mut batch: ClosedBatch<T, U>,
        keys: Vec<u32>,
        permit: Permit,
        context: Arc<BatchContext<T, U>>,
    ) {
        let number = self.count;
        self.count += 1;
        if !keys.is_empty() {
            self.began.insert(number, Instant::now());
        }
        let call = async move {
            let began = std::time::Instant::now();
            let (had, attempt) = (batch.len(), batch.attempt(&context, permit.is_probe).await);
            let took = began.elapsed();
            Tried { batch, attempt, had, keys, permit, took, number }
        };
        if self.is_inline {
            self.inline = Some(Box::pin(call));
            self.is_fresh = true;
        } else {
            self.scheduler.spawn(&mut self.spawned, call);
        }
    }

    /// Gives a batch whose try has ended, if there is one.
    pub(super) fn poll(&mut self, cx: &mut task::Context<'_>) -> Option<Tried<T, U>> {
        self.is_fresh = false;
        let tried = match self.inline.as_mut().map(|call| call.poll_unpin(cx)) {
            Some(Poll::Ready(tried)) => {
                self.inline = None;
                tried
            }
            _ if self.spawned.is_empty() => return None,
            _ => poll_joined(&mut self.spawned, cx)?,
        };
        self.began.remove(&tried.number);
        Some(tried)
    }
}
