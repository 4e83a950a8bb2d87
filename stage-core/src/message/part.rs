//! Receipts that stand for a part of a message, and report to its whole instead of to a source.

use super::{
    Action, BulkSettlement, Outcome, Receipt,
    marks::{Flag, State},
    receipt::Extra,
};
use std::{mem::ManuallyDrop, sync::Arc};

/// Keeps messages until their parts have ended.
pub trait Wholes: Send + Sync {
    /// A part that was [linked](Receipt::link) under `ticket` is settled or dropped.
    ///
    /// The part's holder is about to deliver `settlement`. Add the whole to that, or have it
    /// [wait for](BulkSettlement::wait_for) the whole.
    fn end_part(&self, ticket: u64, end: PartEnd, settlement: &mut BulkSettlement);
}

/// How a part has ended, and what it says that the source should be told.
#[derive(Debug)]
pub struct PartEnd {
    outcome: Outcome,
    on_success: Option<Action>,
    on_failure: Option<Action>,
    dropped: bool,
}

impl PartEnd {
    /// What became of the part.
    #[inline]
    pub fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    /// Joins this to the `outcome` that its `whole` has so far. The first failure counts for more
    /// than all else, and a release for more than a success.
    pub fn join(self, whole: &mut Receipt, outcome: &mut Outcome) {
        if outcome.failure().is_some() {
            return;
        }
        if self.on_success.or(self.on_failure).is_some() {
            let extra = whole.extra();
            extra.on_success = self.on_success.or(extra.on_success);
            extra.on_failure = self.on_failure.or(extra.on_failure);
        }
        if self.dropped {
            whole.marks.set(Flag::Dropped, true);
        }
        if !self.outcome.is_success() {
            *outcome = self.outcome;
        }
    }
}

/// Reports a part to its whole: as dropped, unless it is ended first.
pub(super) struct Link {
    wholes: Option<Arc<dyn Wholes>>,
    ticket: u64,
}

impl Link {
    pub(super) fn end(mut self, end: PartEnd, settlement: &mut BulkSettlement) {
        if let Some(wholes) = self.wholes.take() {
            wholes.end_part(self.ticket, end, settlement);
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Some(wholes) = self.wholes.take() {
            let mut settlement = BulkSettlement::default();
            let (outcome, on_success, on_failure) = (Outcome::Released, None, None);
            let end = PartEnd { outcome, on_success, on_failure, dropped: true };
            wholes.end_part(self.ticket, end, &mut settlement);
            settlement.deliver_later();
        }
    }
}

impl Receipt {
    /// A receipt for a part of this message. It shares the origin, the lease and the span, and
    /// reports to nobody unless it is [linked](Self::link).
    #[inline(always)]
    pub fn part(&self) -> Self {
        let (marks, extra) = (self.marks.of_part(), self.extra.as_deref().and_then(Extra::of_part));
        let (lease, extra) = (self.lease.clone(), ManuallyDrop::new(extra));
        Self { ledger: None, ticket: self.ticket, lease, extra, marks }
    }

    /// Has a part report to `wholes` when it is settled or dropped.
    pub fn link(&mut self, wholes: Arc<dyn Wholes>, ticket: u64) {
        self.marks.set(Flag::Flush, false);
        self.marks.set(Flag::Linked, true);
        self.marks.set_state(State::Open);
        self.clear_notes();
        self.extra().link = Some(Link { wholes: Some(wholes), ticket });
    }

    /// Whether a part that succeeds has nothing else to tell its whole.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.extra.is_none()
    }

    /// Ends a part that is not linked. Whoever waits for it then waits for the `whole`. One that
    /// was acked early has succeeded, whatever came after.
    pub fn end_part(&mut self, outcome: Outcome, whole: &mut Self) -> PartEnd {
        if let Some(extra) = self.extra.as_mut().filter(|extra| !extra.watchers.is_empty()) {
            whole.extra().watchers.append(&mut extra.watchers);
        }
        self.part_end(if self.is_acked_early() { Outcome::Succeeded } else { outcome })
    }

    /// Whether [`Message::ack`](crate::Message::ack) has settled it.
    #[inline]
    pub fn is_acked_early(&self) -> bool {
        self.marks.state() == State::Settled && !self.is_given_up()
    }

    pub(super) fn part_end(&self, outcome: Outcome) -> PartEnd {
        let actions = self.extra.as_ref().map(|it| (it.on_success, it.on_failure));
        let (on_success, on_failure) = actions.unwrap_or_default();
        PartEnd { outcome, on_success, on_failure, dropped: self.marks.has(Flag::Dropped) }
    }
}
