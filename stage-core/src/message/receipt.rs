use super::{
    Action, FetchMark, Lease, Message, Outcome,
    action::Call,
    ledger::{Claim, Ledger},
    marks::{Flag, Marks, State},
    outcome::Watcher,
    part::Link,
};
use crate::Failure;
use std::{fmt, mem::ManuallyDrop, sync::Arc, time::Duration};
use tracing::Span;

/// Everything of a [`Message`] but its data. Dropping it unsettled requeues the message.
pub struct Receipt {
    /// The way to its source, until it is settled.
    pub(super) ledger: Option<Claim>,
    pub(super) ticket: u64,
    pub(super) lease: Option<Lease>,
    /// Dropped out of line, so that dropping a receipt without one is a few instructions.
    pub(super) extra: ManuallyDrop<Option<Box<Extra>>>,
    pub(super) marks: Marks,
}

/// What most messages go without, kept apart so that a message stays small.
#[derive(Default)]
pub(super) struct Extra {
    pub(super) on_success: Option<Action>,
    pub(super) on_failure: Option<Action>,
    pub(super) order_key: Option<u64>,
    pub(super) watchers: Vec<Watcher>,
    /// Where an early call has gone that has not returned.
    pub(super) early_call: Option<Arc<Ledger>>,
    /// The way to its whole, for a part that its holder settles.
    pub(super) link: Option<Link>,
    pub(super) span: Option<Span>,
    failure: Option<Failure>,
}

impl Receipt {
    #[inline]
    pub(super) fn new(ledger: Option<Claim>, ticket: u64) -> Self {
        Self {
            ledger,
            ticket,
            lease: None,
            extra: ManuallyDrop::new(None),
            marks: Marks::default(),
        }
    }

    /// The receipt of a message.
    #[inline]
    pub fn of<T>(message: &Message<T>) -> &Self {
        &message.receipt
    }

    /// The receipt of a message, to change it.
    #[inline]
    pub fn of_mut<T>(message: &mut Message<T>) -> &mut Self {
        &mut message.receipt
    }

    /// Takes a message apart.
    #[inline]
    pub fn detach<T>(message: Message<T>) -> (T, Self) {
        (message.data, message.receipt)
    }

    /// The same message, with this data.
    #[inline]
    pub fn attach<T>(self, data: T) -> Message<T> {
        Message { data, receipt: self }
    }

    /// The hash of what [`Message::with_order_key`] was given.
    #[inline]
    pub fn order_key(&self) -> Option<u64> {
        self.extra.as_ref()?.order_key
    }

    /// Sets that hash.
    pub fn set_order_key(&mut self, hash: u64) {
        self.extra().order_key = Some(hash);
    }

    /// The span of the message's own, if it has one.
    #[inline]
    pub fn span(&self) -> Option<&Span> {
        self.extra.as_ref()?.span.as_ref()
    }

    /// Gives the message a span of its own, or takes that away. Its parts share it.
    #[inline]
    pub fn set_span(&mut self, span: Option<Span>) {
        if span.is_some() || self.extra.is_some() {
            self.extra().span = span;
        }
    }

    /// Whether [`Message::flush_batch`] was called.
    #[inline]
    pub fn flushes_batch(&self) -> bool {
        self.marks.has(Flag::Flush)
    }

    /// Does or undoes [`Message::flush_batch`].
    #[inline]
    pub fn set_flushes_batch(&mut self, flushes: bool) {
        self.marks.set(Flag::Flush, flushes);
    }

    /// Whether [`Message::skip_batch`] was called.
    #[inline]
    pub fn skips_batch(&self) -> bool {
        self.marks.has(Flag::Unbatched)
    }

    /// Whether [`Message::fail`] or [`Message::release`] has settled it.
    #[inline]
    pub fn is_given_up(&self) -> bool {
        self.marks.has(Flag::GivenUp)
    }

    /// Whether this is that attempt, its lease is held, and it has no failure and no span.
    #[inline]
    pub fn is_routine(&self, attempt: u32) -> bool {
        self.marks.retries() == attempt.wrapping_sub(1)
            && !self.is_lost()
            && self.extra.as_ref().is_none_or(|it| it.failure.is_none() && it.span.is_none())
    }

    /// Whether its lease is held, it is no redelivery, and it has no span.
    #[inline]
    pub fn is_unremarkable(&self) -> bool {
        !self.is_lost() && !self.marks.has(Flag::Redelivered) && self.span().is_none()
    }

    /// Whether settling with `outcome` makes the source deliver the message again.
    #[inline]
    pub fn goes_back(&self, outcome: &Outcome) -> bool {
        match self.marks.state() {
            State::Open if self.marks.has(Flag::Part) => self.whole_goes_back(outcome),
            State::Open => self.ledger.is_some() && self.call(outcome).goes_back(),
            state => state == State::WentBack,
        }
    }

    /// What its source says in [`restores_order`](crate::Acknowledger::restores_order). `None`
    /// if it has no source, or is settled.
    #[inline]
    pub fn source_restores_order(&self) -> Option<bool> {
        self.ledger.as_ref().map(|ledger| ledger.restores_order)
    }

    /// Sets what [`Message::attempt`] gives.
    #[inline]
    pub fn set_attempt(&mut self, attempt: u32) {
        self.marks.set_retries(attempt.saturating_sub(1));
    }

    /// Notes a failure, to be dealt with later. [`Message::fail`] notes its reason here too.
    pub fn set_failure(&mut self, failure: Failure) {
        self.extra().failure = Some(failure);
    }

    /// Takes the failure that was noted.
    #[inline]
    pub fn take_failure(&mut self) -> Option<Failure> {
        self.extra.as_mut()?.failure.take()
    }

    /// Notes its position, below 2²⁰, in a slice that the user's code may reorder.
    #[inline]
    pub fn set_position(&mut self, position: usize) {
        self.marks.set_position(position);
    }

    /// When it left its source. Noting a position overwrites that.
    pub fn fetch_mark(&self) -> FetchMark {
        FetchMark(self.marks.position() as u32)
    }

    /// Whether that mark is from [`Message::with_fetch_mark`].
    pub fn has_exact_fetch_mark(&self) -> bool {
        self.marks.has(Flag::ExactFetchMark)
    }

    /// The position that was noted.
    pub fn position(&self) -> usize {
        self.marks.position()
    }

    pub(super) fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    /// Whether its lease is lost.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.lease.as_ref().is_some_and(Lease::is_lost)
    }

    #[inline]
    pub(super) fn is_void(&self) -> bool {
        self.lease.as_ref().is_some_and(Lease::is_void)
    }

    #[inline]
    pub(super) fn call(&self, outcome: &Outcome) -> Call {
        let Some(ledger) = self.ledger.as_ref().filter(|_| !self.is_void()) else {
            return Call::Forget;
        };
        let extra = self.extra.as_deref();
        let action = match outcome {
            Outcome::Succeeded => {
                extra.and_then(|it| it.on_success).unwrap_or_else(|| ledger.on_success.get())
            }
            Outcome::Failed(failure) => {
                extra.and_then(|it| it.on_failure).unwrap_or_else(|| {
                    match (ledger.on_failure.get(), failure.retry_delay()) {
                        (Action::Requeue, Some(delay)) => Action::RequeueAfter(delay),
                        (action, _) => action,
                    }
                })
            }
            Outcome::Released if self.marks.has(Flag::Dropped) => Action::Requeue,
            Outcome::Released => return Call::Release,
        };
        action.call(self.marks.has(Flag::Redelivered))
    }

    /// Has the ledger count the ticket as due a call, which the caller must see to.
    #[inline]
    pub(super) fn take_ticket(&mut self) -> Option<Arc<Ledger>> {
        let claim = self.ledger.take()?;
        claim.owe(1);
        Some(Arc::clone(&*claim))
    }

    #[cold]
    fn clean_up(&mut self) {
        *self.extra = None;
        if let Some(ledger) = self.take_ticket() {
            let call = if self.is_void() { Call::Forget } else { Call::Requeue(Duration::ZERO) };
            ledger.adopt(call, self.ticket);
        }
    }
}

impl Drop for Receipt {
    #[inline]
    fn drop(&mut self) {
        if self.ledger.is_some() || self.extra.is_some() {
            self.clean_up();
        }
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").field("state", &self.marks.state()).finish_non_exhaustive()
    }
}
