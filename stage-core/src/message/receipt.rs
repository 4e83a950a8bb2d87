use super::{Action, Lease, Outcome, action::Call, ledger::Ledger};
use crate::Failure;
use std::{
    fmt,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::sync::oneshot;

/// Everything of a message but its data. Dropping it unsettled requeues the message.
pub struct Receipt {
    pub(super) ledger: Option<Arc<Ledger>>,
    pub(super) ticket: u64,
    pub(super) extra: Option<Box<Extra>>,
    /// How often a processor has been started on the message.
    pub attempts: u32,
    pub(super) state: State,
    pub(super) redelivered: bool,
    /// The message's batch should close as soon as it is in.
    pub flush: bool,
    /// The message is complete once it is processed.
    pub unbatched: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Open,
    /// It was settled early, by a call that may still be running.
    Sent,
    Settled,
    /// It was settled early and returned to its source.
    WentBack,
    AckFailed,
}

/// What most messages go without, kept apart so that a message stays small.
#[derive(Default)]
pub(super) struct Extra {
    pub(super) on_success: Option<Action>,
    pub(super) on_failure: Option<Action>,
    pub(super) order_key: Option<u64>,
    pub(super) lease: Option<Lease>,
    pub(super) watchers: Vec<oneshot::Sender<Outcome>>,
    doom: Option<Failure>,
}

impl Receipt {
    #[inline]
    pub(super) fn new(ledger: Option<Arc<Ledger>>, ticket: u64) -> Self {
        Self {
            ledger,
            ticket,
            extra: None,
            attempts: 0,
            state: State::Open,
            redelivered: false,
            flush: false,
            unbatched: false,
        }
    }

    pub(super) fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    /// The hash of the source's order key.
    #[inline]
    pub fn order_key(&self) -> Option<u64> {
        self.extra.as_ref()?.order_key
    }

    /// Whether the source has taken the message back.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.lease.as_ref().is_some_and(Lease::is_lost))
    }

    /// Whether there is a source to hand the message back to.
    pub fn has_source(&self) -> bool {
        self.ledger.is_some()
    }

    /// Marks a message that has failed before its turn.
    pub fn doom(&mut self, failure: Failure) {
        self.extra().doom = Some(failure);
    }

    /// Takes what [`doom`](Self::doom) left.
    #[inline]
    pub fn take_doom(&mut self) -> Option<Failure> {
        self.extra.as_mut()?.doom.take()
    }

    /// Whether settling with `outcome` makes the source deliver the message again.
    #[inline]
    pub fn goes_back(&self, outcome: &Outcome) -> bool {
        match self.state {
            State::Open => self.ledger.is_some() && self.call(outcome).goes_back(),
            state => state == State::WentBack,
        }
    }

    #[inline]
    pub(super) fn call(&self, outcome: &Outcome) -> Call {
        let Some(ledger) = self.ledger.as_ref().filter(|_| !self.is_lost()) else {
            return Call::Forget;
        };
        let extra = self.extra.as_deref();
        let (own, default) = match outcome {
            Outcome::Succeeded => (extra.and_then(|extra| extra.on_success), &ledger.on_success),
            Outcome::Failed(_) => (extra.and_then(|extra| extra.on_failure), &ledger.on_failure),
            Outcome::Released => return Call::Release,
        };
        own.unwrap_or_else(|| Action::from_bits(default.load(Ordering::Relaxed)))
            .call(self.redelivered)
    }

    #[cold]
    fn requeue(&self) {
        if let Some(ledger) = &self.ledger {
            let call = if self.is_lost() { Call::Forget } else { Call::Requeue(Duration::ZERO) };
            ledger.adopt(call, self.ticket);
        }
    }
}

impl Drop for Receipt {
    #[inline]
    fn drop(&mut self) {
        if self.state == State::Open && self.ledger.is_some() {
            self.requeue();
        }
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").field("state", &self.state).finish_non_exhaustive()
    }
}
