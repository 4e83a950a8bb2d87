use super::{Action, Receipt, marks::Flag};
use crate::{Failure, FailurePolicy, policy::Jitter};
use std::time::Duration;

/// The [`FailurePolicy`] that one message is under, as a host reads it.
#[derive(Clone, Copy, Debug)]
pub struct SourcePolicy {
    policy: FailurePolicy,
    is_redelivered: bool,
    is_linked: bool,
    restores_order: bool,
}

impl Receipt {
    /// `None` if it has no source, or is settled.
    pub fn source_policy(&self) -> Option<SourcePolicy> {
        let ledger = self.locator().ledger()?;
        let mut policy = *ledger.policy.lock();
        policy.on_failure = self.on_failure().or(policy.on_failure);
        let is_linked = self.marks.has(Flag::Linked);
        // Whoever has its whole sees to the rest.
        policy.has_dead_letters |= is_linked;
        Some(SourcePolicy {
            policy,
            is_redelivered: self.marks.has(Flag::Redelivered),
            is_linked,
            restores_order: ledger.restores_order,
        })
    }
}

impl SourcePolicy {
    /// The same, with a dead-letter place if `has_one`.
    #[must_use]
    pub fn or_dead_letters(mut self, has_one: bool) -> Self {
        self.policy.has_dead_letters |= has_one;
        self
    }

    /// What is done about a failure. A plain `Requeue` stands for the growing [delay](Self::delay).
    pub fn action(&self, failure: &Failure, jitter: Jitter) -> Action {
        self.policy.action(None, failure, self.is_redelivered, jitter)
    }

    /// The delay after so many failures, counted from 1.
    pub fn delay(&self, failures: u32, jitter: Jitter) -> Duration {
        self.policy.delay(failures, jitter)
    }

    /// Whether the source or the message has an `on_failure`.
    pub fn is_overridden(&self) -> bool {
        self.policy.on_failure.is_some()
    }

    /// Whether the message is a part of one that someone else keeps.
    pub fn is_linked(&self) -> bool {
        self.is_linked
    }

    /// See [`Acknowledger::restores_order`](crate::Acknowledger::restores_order).
    pub fn restores_order(&self) -> bool {
        self.restores_order
    }

    /// Whether a reject keeps the message.
    pub fn has_dead_letters(&self) -> bool {
        self.policy.has_dead_letters
    }

    /// See [`FailurePolicy::limits_deliveries`].
    pub fn limits_deliveries(&self) -> bool {
        self.policy.limits_deliveries
    }

    /// See [`FailurePolicy::max_failures`].
    pub fn max_failures(&self) -> u32 {
        self.policy.max_failures
    }

    /// See [`FailurePolicy::give_up_after`].
    pub fn give_up_after(&self) -> Duration {
        self.policy.give_up_after
    }
}
