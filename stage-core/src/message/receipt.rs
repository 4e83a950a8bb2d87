use super::{Action, Flag, Lease, Marks, Outcome, action::Call, ledger::Account, marks::State};
use crate::Failure;
use std::{fmt, mem::ManuallyDrop, sync::atomic::Ordering, time::Duration};
use tokio::sync::oneshot;

/// Everything of a message but its data. Dropping it unsettled requeues the message.
pub struct Receipt {
    pub(super) account: Option<&'static Account>,
    pub(super) ticket: u64,
    /// Dropped out of line, so that dropping a receipt without one is a few instructions.
    pub(super) extra: ManuallyDrop<Option<Box<Extra>>>,
    /// Its state, flags and retries.
    pub marks: Marks,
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
    pub(super) fn new(account: Option<&'static Account>, ticket: u64) -> Self {
        Self { account, ticket, extra: ManuallyDrop::new(None), marks: Marks::default() }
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
    pub(super) fn is_lost(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.lease.as_ref().is_some_and(Lease::is_lost))
    }

    /// Whether it is unsettled, on its first try, and has nothing set that most messages go
    /// without.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.extra.is_none() && self.marks.is_fresh()
    }

    /// Whether the message is neither lost nor [doomed](Self::doom).
    #[inline(always)]
    pub fn is_sound(&self) -> bool {
        self.extra.as_ref().is_none_or(|extra| extra.doom.is_none() && !self.is_lost())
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
        match self.marks.state() {
            State::Open => self.account.is_some() && self.call(outcome).goes_back(),
            state => state == State::WentBack,
        }
    }

    #[inline]
    pub(super) fn call(&self, outcome: &Outcome) -> Call {
        let Some(account) = self.account.filter(|_| !self.is_lost()) else {
            return Call::Forget;
        };
        let extra = self.extra.as_deref();
        let (own, default) = match outcome {
            Outcome::Succeeded => (extra.and_then(|extra| extra.on_success), &account.on_success),
            Outcome::Failed(_) => (extra.and_then(|extra| extra.on_failure), &account.on_failure),
            Outcome::Released => return Call::Release,
        };
        own.unwrap_or_else(|| Action::from_bits(default.load(Ordering::Relaxed)))
            .call(self.marks.has(Flag::Redelivered))
    }

    #[cold]
    fn clean_up(&mut self) {
        if let Some(ledger) =
            self.account.filter(|_| self.marks.state() == State::Open).and_then(Account::ledger)
        {
            let call = if self.is_lost() { Call::Forget } else { Call::Requeue(Duration::ZERO) };
            ledger.adopt(call, self.ticket);
        }
        *self.extra = None;
    }
}

impl Drop for Receipt {
    #[inline]
    fn drop(&mut self) {
        if self.extra.is_some() || self.marks.state() == State::Open && self.account.is_some() {
            self.clean_up();
        }
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").field("state", &self.marks.state()).finish_non_exhaustive()
    }
}
