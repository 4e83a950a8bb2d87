use super::{AckError, action::Call, ledger::Ledger};
use crate::{Failure, isolate::catch};
use std::{
    mem,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

/// The calls that one acknowledger is due. Dropping it counts them as made.
pub(super) struct Calls {
    pub(super) ledger: Arc<Ledger>,
    pub(super) acks: Vec<u64>,
    pub(super) others: Vec<(Call, Vec<u64>)>,
    /// Why each rejected ticket has failed, unless none came with a reason.
    reasons: Vec<Option<Failure>>,
    /// The tickets in both.
    pub(super) count: usize,
}

impl Calls {
    pub(super) fn new(ledger: Arc<Ledger>, expected_acks: usize) -> Self {
        Self {
            ledger,
            acks: Vec::with_capacity(expected_acks),
            others: Vec::new(),
            reasons: Vec::new(),
            count: 0,
        }
    }

    #[inline]
    pub(super) fn add(&mut self, call: Call, ticket: u64) {
        self.count += 1;
        if call == Call::Ack { self.acks.push(ticket) } else { self.add_other(call, ticket) }
    }

    /// Follows the adding of each ticket to reject, or of none.
    pub(super) fn add_reason(&mut self, reason: Option<&Failure>) {
        self.reasons.push(reason.cloned());
    }

    /// Messages that go back keep their order, so they join only the latest such call.
    fn add_other(&mut self, call: Call, ticket: u64) {
        let latest = self.others.iter_mut().rfind(|(made, _)| made.goes_back() == call.goes_back());
        match latest {
            Some((made, tickets)) if *made == call => tickets.push(ticket),
            _ => self.others.push((call, vec![ticket])),
        }
    }

    /// Makes the calls. Gives the number of tokens that failed, and the first error.
    pub(super) async fn make(mut self) -> Option<(u64, AckError)> {
        let acks = (Call::Ack, mem::take(&mut self.acks));
        // Acks come last, so that a source which keeps an order knows by then what went back.
        let calls = mem::take(&mut self.others).into_iter().chain([acks]);
        let (mut reasons, ledger) = (mem::take(&mut self.reasons), &*self.ledger);
        let _turn = match (!ledger.overlaps).then(|| ledger.turn.try_lock()) {
            Some(Err(_)) => Some(ledger.turn.lock().await),
            turn => turn.and_then(Result::ok),
        };
        let mut failed: Option<(u64, AckError)> = None;
        for (call, tickets) in calls.filter(|(_, tickets)| !tickets.is_empty()) {
            let sent = tickets.len();
            let call = ledger.resolve(call, sent);
            let reasons = if call == Call::Reject { mem::take(&mut reasons) } else { Vec::new() };
            let result = catch(async { Ok(ledger.port.call(call, tickets, reasons).await) }).await;
            let Err(error) = result.unwrap_or_else(|panic| Err(AckError::new(panic))) else {
                continue;
            };
            let named = error.tokens().len();
            let count = if named == 0 { sent } else { named.min(sent) } as u64;
            ledger.failures.fetch_add(count, Ordering::Relaxed);
            if let Some(suppressed) = ledger.log.admit() {
                tracing::error!(?call, count, suppressed, %error, "acknowledger failed");
            }
            failed.get_or_insert((0, error)).0 += count;
        }
        failed
    }
}

impl Ledger {
    /// Gives a requeue of so many messages its delay, if it has none yet.
    fn resolve(&self, call: Call, count: usize) -> Call {
        match call {
            Call::Dropped(_) => {
                let delay = self.delay_of(call);
                if let Some(suppressed) = self.log.admit() {
                    let text = "messages were dropped unsettled, so they are requeued; \
                                `ack` each, or leave it out with `filter_map`";
                    tracing::warn!(count, ?delay, suppressed, "{text}");
                }
                Call::Requeue(delay)
            }
            Call::RequeueUncounted => Call::Requeue(self.delay_of(call)),
            call => call,
        }
    }

    pub(super) fn delay_of(&self, call: Call) -> Duration {
        let of_streak =
            |is_free| self.streak.lock().delay(&self.policy.lock(), self.jitter, is_free);
        match call {
            Call::Requeue(delay) | Call::Dropped(Some(delay)) => delay,
            Call::RequeueUncounted => of_streak(false),
            Call::Dropped(None) => of_streak(true),
            Call::Ack | Call::Reject | Call::Release | Call::Forget => Duration::ZERO,
        }
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        if self.ledger.owed.fetch_sub(self.count, Ordering::SeqCst) == self.count {
            self.ledger.progress.notify_waiters();
        }
    }
}
