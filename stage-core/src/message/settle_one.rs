use super::{
    AckError, Message, Outcome, Receipt, Settlement,
    marks::{Flag, State},
};
use crate::Failure;

impl<T> Message<T> {
    /// Settles the message now as a success, which acks it unless `on_success` says otherwise.
    ///
    /// In a pipeline this is an early ack: handling goes on, and nothing more is sent to the
    /// source, even after an error here. If cancelled, the call finishes in the background.
    pub fn ack(&mut self) -> impl Future<Output = Result<(), AckError>> + Send {
        settle(&mut self.receipt, Outcome::Succeeded)
    }

    /// Settles the message now as a failure, which follows its source's
    /// [`FailurePolicy`](crate::FailurePolicy) unless `on_failure` says otherwise.
    ///
    /// A pipeline's handler returns an error instead, so that retries and the failure handler
    /// apply; after this, or a release, its output is dropped. If cancelled, the call finishes in
    /// the background.
    pub fn fail(
        &mut self,
        reason: impl Into<Failure>,
    ) -> impl Future<Output = Result<(), AckError>> + Send {
        settle(&mut self.receipt, Outcome::Failed(reason.into()))
    }

    /// Hands the message back unhandled. If cancelled, the call finishes in the background.
    pub fn release(&mut self) -> impl Future<Output = Result<(), AckError>> + Send {
        settle(&mut self.receipt, Outcome::Released)
    }
}

async fn settle(receipt: &mut Receipt, outcome: Outcome) -> Result<(), AckError> {
    if receipt.marks.state() != State::Open {
        return Ok(());
    }
    let (goes_back, lost) = (receipt.goes_back(&outcome), receipt.is_void());
    receipt.marks.set(Flag::GivenUp, !outcome.is_success());
    outcome.failure().into_iter().for_each(|failure| receipt.set_failure(failure.clone()));
    receipt.extra().early_call = receipt.ledger.as_deref().cloned();
    let mut settlement = Settlement::new();
    settlement.0.add(receipt, outcome);
    receipt.marks.set_state(State::Sent);
    let mut result = settlement.send().await;
    receipt.extra().early_call = None;
    if lost {
        result = Err(AckError::new("the lease was lost, so the source will deliver it again"));
    }
    receipt.marks.set_state(match result {
        Err(_) => State::AckFailed,
        Ok(()) if goes_back => State::WentBack,
        Ok(()) => State::Settled,
    });
    result
}
