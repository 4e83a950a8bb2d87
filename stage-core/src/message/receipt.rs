use super::{
    Action, FetchMark, Lease, Locator, Message, Outcome,
    action::Call,
    ledger::{Claim, Ledger},
    marks::{Flag, Marks, State},
    original::Original,
    outcome::Watcher,
    part::Link,
};
use crate::Failure;
use std::{any::Any, fmt, mem::ManuallyDrop, sync::Arc, time::Duration};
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
    pub(super) original: Option<Original>,
    failure: Option<Failure>,
    /// How often it has been queued for another try.
    retries: u32,
    /// 0 unless it is known to be above 1.
    deliveries: u32,
    /// Its host has held it for its delay, so a requeue has none.
    has_waited: bool,
    notes: Option<Box<dyn Any + Send + Sync>>,
}

impl Extra {
    /// What a part inherits, if anything.
    #[inline]
    pub(super) fn of_part(&self) -> Option<Box<Self>> {
        let &Self { on_failure, deliveries, ref span, .. } = self;
        (on_failure.is_some() || deliveries > 0 || span.is_some()).then(|| {
            Box::new(Self { on_failure, deliveries, span: span.clone(), ..Self::default() })
        })
    }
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
        !self.is_lost()
            && self.extra.as_ref().map_or(attempt == 1, |it| {
                it.retries == attempt.wrapping_sub(1) && it.failure.is_none() && it.span.is_none()
            })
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
            State::Open if self.marks.has(Flag::Part) => match outcome {
                _ if !self.has_source() => false,
                Outcome::Succeeded => self.is_lost(),
                Outcome::Failed(_) => {
                    self.is_lost()
                        || self
                            .locator()
                            .ledger()
                            .is_some_and(|it| self.call_of(&it, outcome).goes_back())
                }
                Outcome::Released => true,
            },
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
        if attempt > 1 || self.extra.is_some() {
            self.extra().retries = attempt.saturating_sub(1);
        }
    }

    /// What [`Message::attempt`] gives.
    #[inline]
    pub fn attempt(&self) -> u32 {
        self.extra.as_ref().map_or(1, |extra| extra.retries.saturating_add(1))
    }

    /// What [`Message::deliveries`] gives.
    pub fn deliveries(&self) -> u32 {
        let least = 1 + u32::from(self.marks.has(Flag::Redelivered));
        self.extra.as_ref().map_or(0, |extra| extra.deliveries).max(least)
    }

    /// Sets that, and with it whether it is a redelivery.
    #[inline]
    pub fn set_deliveries(&mut self, count: u32) {
        self.marks.set(Flag::Redelivered, count > 1);
        if count > 1 || self.extra.is_some() {
            self.extra().deliveries = if count > 1 { count } else { 0 };
        }
    }

    /// Whether its source has said how often it has delivered it.
    pub fn is_counted(&self) -> bool {
        self.marks.has(Flag::Counted)
    }

    /// Whether it, or its whole, has a source that has yet to be told of it.
    #[inline]
    pub fn has_source(&self) -> bool {
        self.marks.ledger() != 0
    }

    /// The way to its origin.
    #[inline]
    pub fn locator(&self) -> Locator {
        Locator { ledger: self.marks.ledger(), ticket: self.ticket }
    }

    /// What [`Message::on_failure`] has set.
    pub fn on_failure(&self) -> Option<Action> {
        self.extra.as_ref()?.on_failure
    }

    /// Sets or clears that.
    pub fn set_on_failure(&mut self, action: Option<Action>) {
        self.extra().on_failure = action;
    }

    /// Says that its host holds it for its delay. A requeue then has none, and whoever has settled
    /// its last part does not wait for the source to be told.
    pub fn set_held(&mut self) {
        let extra = self.extra();
        extra.has_waited = true;
        extra.watchers.retain(|watcher| matches!(watcher, Watcher::Outcome(_)));
    }

    /// The delay of a plain requeue. It counts as one, so ask only once.
    pub fn requeue_delay(&self) -> Duration {
        let ledger = self.locator().ledger();
        ledger.map_or(Duration::ZERO, |ledger| ledger.delay_of(self.call_when_requeued(&ledger)))
    }

    /// Likewise, for a message that has been dropped.
    pub fn drop_delay(&self) -> Duration {
        let ledger = self.locator().ledger();
        ledger.map_or(Duration::ZERO, |ledger| ledger.delay_of(self.call_when_dropped(&ledger)))
    }

    /// Whether a part of it was dropped unsettled.
    pub fn has_dropped_part(&self) -> bool {
        self.marks.has(Flag::Dropped)
    }

    /// Whether it must be alone in its batch.
    #[inline]
    pub fn is_alone(&self) -> bool {
        self.marks.has(Flag::Alone)
    }

    /// Has it and its parts be alone in their batches.
    pub fn set_alone(&mut self) {
        self.marks.set(Flag::Alone, true);
    }

    /// What its host has noted on it, if that is an `N`.
    pub fn notes<N: Any>(&self) -> Option<&N> {
        self.extra.as_ref()?.notes.as_ref()?.downcast_ref()
    }

    /// Replaces those notes. They are dropped with the receipt.
    pub fn set_notes(&mut self, notes: impl Any + Send + Sync) {
        self.extra().notes = Some(Box::new(notes));
    }

    /// Drops them now.
    pub fn clear_notes(&mut self) {
        if let Some(extra) = &mut *self.extra {
            extra.notes = None;
        }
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
        match &self.ledger {
            Some(ledger) if !self.is_void() => self.call_of(ledger, outcome),
            _ => Call::Forget,
        }
    }

    #[inline]
    fn call_of(&self, ledger: &Ledger, outcome: &Outcome) -> Call {
        let is_redelivered = self.marks.has(Flag::Redelivered);
        let action = match outcome {
            Outcome::Succeeded => {
                let own = self.extra.as_ref().and_then(|it| it.on_success);
                own.unwrap_or_else(|| ledger.on_success.get())
            }
            Outcome::Failed(failure) => ledger.policy.lock().action(
                self.on_failure(),
                failure,
                is_redelivered,
                ledger.jitter,
            ),
            Outcome::Released if self.has_dropped_part() => return self.call_when_dropped(ledger),
            Outcome::Released => return Call::Release,
        };
        match action {
            Action::Ack => Call::Ack,
            Action::Reject => Call::Reject,
            Action::RequeueOnce if is_redelivered => Call::Reject,
            _ if self.has_waited() => Call::Requeue(Duration::ZERO),
            Action::RequeueAfter(delay) => Call::Requeue(delay),
            Action::Requeue | Action::RequeueOnce => self.call_when_requeued(ledger),
        }
    }

    #[cold]
    fn call_when_requeued(&self, ledger: &Ledger) -> Call {
        match self.is_counted() {
            true => Call::Requeue(ledger.policy.lock().delay(self.deliveries(), ledger.jitter)),
            false => Call::RequeueUncounted,
        }
    }

    /// A first drop may be an accident, as when a task is cancelled, so it has no delay.
    #[cold]
    fn call_when_dropped(&self, ledger: &Ledger) -> Call {
        Call::Dropped(match self.deliveries() - 1 {
            _ if self.has_waited() => Some(Duration::ZERO),
            _ if !self.is_counted() => None,
            0 => Some(Duration::ZERO),
            earlier => Some(ledger.policy.lock().delay(earlier, ledger.jitter)),
        })
    }

    fn has_waited(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.has_waited)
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
        let call = match &self.ledger {
            Some(ledger) if !self.is_void() => self.call_when_dropped(ledger),
            _ => Call::Forget,
        };
        *self.extra = None;
        if let Some(ledger) = self.take_ticket() {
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
