use super::{
    AckError, Acknowledger, Action, FetchMark, Message, Receipt,
    action::Call,
    congestion,
    ledger::{Claim, Ledger, Port},
    marks::Marks,
    original::copier,
};
use crate::{Failure, FailurePolicy, contain::discard_each, isolate::catch_sync};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use slab::Slab;
use std::{
    any::{Any, TypeId},
    fmt, iter,
    sync::{
        Arc,
        atomic::{Ordering, fence},
    },
};

/// Makes messages that report back to an [`Acknowledger`]. Clones share everything.
pub struct Acker<A: Acknowledger> {
    /// One for all clones.
    ledger: Arc<Claim>,
    store: Arc<TokenStore<A>>,
}

/// A `u64` token is its own ticket. Any other waits here, in a slot that is reused.
struct TokenStore<A: Acknowledger> {
    acknowledger: A,
    tokens: Mutex<Slab<A::Token>>,
}

impl<A: Acknowledger> Acker<A> {
    /// Success acks and failure follows the default [`FailurePolicy`], until changed.
    pub fn new(acknowledger: A) -> Self {
        let (overlaps, ordered) = (acknowledger.calls_may_overlap(), acknowledger.restores_order());
        let store = Arc::new(TokenStore { acknowledger, tokens: Mutex::default() });
        let ledger = Arc::new(Claim::new(Ledger::new(store.clone(), overlaps, ordered)));
        Self { ledger, store }
    }

    /// What the source is told about a message that succeeded.
    #[must_use]
    pub fn on_success(self, action: Action) -> Self {
        self.ledger.on_success.set(action);
        self
    }

    /// What the source is told about a message that failed, whatever the failure.
    #[must_use]
    pub fn on_failure(self, action: Action) -> Self {
        self.ledger.policy.lock().on_failure = Some(action);
        self
    }

    /// Sets what becomes of a message that fails. An earlier [`on_failure`](Self::on_failure) stays,
    /// unless the policy has its own.
    #[must_use]
    pub fn with_failure_policy(self, policy: FailurePolicy) -> Self {
        let mut own = self.ledger.policy.lock();
        let on_failure = policy.on_failure.or(own.on_failure);
        *own = policy;
        own.on_failure = on_failure;
        drop(own);
        self
    }

    /// The policy in force.
    pub fn failure_policy(&self) -> FailurePolicy {
        *self.ledger.policy.lock()
    }

    /// Lets a pipeline keep a clone of each message's data, which is a `T`.
    ///
    /// Call it if a handler can change the data, as by taking its body. A message that waits for
    /// its next delivery in the pipeline then gets its data back, and so does a dead letter.
    #[must_use]
    pub fn keep_originals<T: Clone + Send + 'static>(self) -> Self {
        self.keep_originals_with(|data: &T| Some(data.clone()))
    }

    /// Like [`keep_originals`](Self::keep_originals), for data that is copied in another way.
    #[must_use]
    pub fn keep_originals_with<T: Send + 'static>(self, copy: fn(&T) -> Option<T>) -> Self {
        self.ledger.copier.get_or_init(|| copier(copy));
        self
    }

    /// A message whose `token` goes to the acknowledger when it is settled or dropped.
    #[inline]
    pub fn message<T>(&self, data: T, token: A::Token) -> Message<T> {
        let ticket = match (&token as &dyn Any).downcast_ref::<u64>() {
            Some(&ticket) => ticket,
            None => self.store.tokens.lock().insert(token) as u64,
        };
        if self.ledger.congested.load(Ordering::Relaxed) {
            congestion::report(&self.ledger);
        }
        self.ledger.remember_runtime();
        let mut receipt = Receipt::new(Some(Claim::clone(&self.ledger)), ticket);
        receipt.marks = Marks::new(self.ledger.number, FetchMark::now().0);
        receipt.attach(data)
    }

    /// The acknowledger that this was made with.
    pub fn acknowledger(&self) -> &A {
        &self.store.acknowledger
    }

    /// How many messages were made that the acknowledger has not finished with.
    pub fn unsettled(&self) -> usize {
        // In this order, a message on its way from one count to the other is not missed.
        let claims = Claim::strong_count(&self.ledger) - 1;
        fence(Ordering::SeqCst);
        claims + self.ledger.owed.load(Ordering::SeqCst)
    }

    /// How many tokens the acknowledger has failed on.
    pub fn failures(&self) -> u64 {
        self.ledger.failures()
    }

    /// Waits until no message is unsettled. Cancelling it loses nothing.
    ///
    /// A producer awaits this in `terminate`, before it closes its connection.
    pub async fn settled(&self) {
        self.ledger.start_sweep();
        self.ledger.wait_until(|_| self.unsettled() == 0).await;
    }
}

impl<A: Acknowledger> Port for TokenStore<A> {
    fn call(
        &self,
        call: Call,
        mut tickets: Vec<u64>,
        reasons: Vec<Option<Failure>>,
    ) -> BoxFuture<'_, Result<(), AckError>> {
        let tokens = match (&mut tickets as &mut dyn Any).downcast_mut::<Vec<A::Token>>() {
            Some(tokens) => std::mem::take(tokens),
            None => {
                let mut stored = self.tokens.lock();
                tickets.into_iter().map(|ticket| stored.remove(ticket as usize)).collect()
            }
        };
        match call {
            Call::Ack => self.acknowledger.ack(tokens),
            Call::Reject => {
                let reasons = reasons.into_iter().chain(iter::repeat(None));
                self.acknowledger.reject_with(tokens.into_iter().zip(reasons).collect())
            }
            Call::Requeue(delay) => self.acknowledger.requeue(tokens, delay),
            Call::RequeueUncounted | Call::Dropped(_) => unreachable!("it has been given a delay"),
            Call::Release => self.acknowledger.release(tokens),
            Call::Forget => {
                discard_each(tokens);
                Box::pin(async { Ok(()) })
            }
        }
    }

    fn origin(&self, ticket: u64) -> Option<String> {
        let origin = || match (&ticket as &dyn Any).downcast_ref() {
            Some(token) => self.acknowledger.origin(token),
            None => self.acknowledger.origin(self.tokens.lock().get(ticket as usize)?),
        };
        catch_sync(origin).ok()?
    }

    fn has_plain_tokens(&self) -> bool {
        TypeId::of::<A::Token>() == TypeId::of::<u64>()
    }
}

impl<A: Acknowledger> Clone for Acker<A> {
    fn clone(&self) -> Self {
        Self { ledger: self.ledger.clone(), store: self.store.clone() }
    }
}

impl<A: Acknowledger> fmt::Debug for Acker<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acker").field("unsettled", &self.unsettled()).finish_non_exhaustive()
    }
}
