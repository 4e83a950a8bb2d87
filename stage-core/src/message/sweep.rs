//! How the source hears of a message that was dropped, or settled without waiting.

use super::{action::Call, calls::Calls, ledger::Ledger};
use std::{
    mem,
    sync::{Arc, atomic::Ordering},
};
use tokio::runtime::Handle;

/// With this many dropped messages waiting for the acknowledger, their producer is held back.
const CONGESTED_AT: usize = 1024;

impl Ledger {
    /// Takes the ticket of a message that was dropped. `Drop` cannot wait, so a task sends it.
    pub(super) fn adopt(self: &Arc<Self>, call: Call, ticket: u64) {
        let mut dropped = self.dropped.lock();
        dropped.tickets.push((call, ticket));
        self.congested.store(dropped.tickets.len() >= CONGESTED_AT, Ordering::Relaxed);
        drop(dropped);
        self.start_sweep();
    }

    pub(super) fn start_sweep(self: &Arc<Self>) {
        let Some(runtime) = Handle::try_current().ok().or_else(|| self.runtime().cloned()) else {
            return;
        };
        let mut dropped = self.dropped.lock();
        if !dropped.tickets.is_empty() && !mem::replace(&mut dropped.sweeping, true) {
            drop(dropped);
            runtime.spawn(Sweep(Some(self.clone())).run());
        }
    }
}

impl Calls {
    /// Leaves the calls to the task that also sends the tickets of dropped messages.
    pub(super) fn make_later(mut self) {
        self.count = 0;
        let acks = (Call::Ack, mem::take(&mut self.acks));
        for (call, tickets) in mem::take(&mut self.others).into_iter().chain([acks]) {
            tickets.into_iter().for_each(|ticket| self.ledger.adopt(call, ticket));
        }
    }

    /// Gives up the calls without making them: the messages count as dropped.
    pub(super) fn abandon(mut self) {
        self.count = 0;
        let others = mem::take(&mut self.others).into_iter().flat_map(|(_, tickets)| tickets);
        for ticket in mem::take(&mut self.acks).into_iter().chain(others) {
            self.ledger.adopt(Call::Requeue(Default::default()), ticket);
        }
    }
}

/// The task that sends the tickets of dropped messages, and ends when there are none.
struct Sweep(Option<Arc<Ledger>>);

impl Sweep {
    async fn run(mut self) {
        while let Some(ledger) = self.0.clone() {
            let tickets = {
                let mut dropped = ledger.dropped.lock();
                ledger.congested.store(false, Ordering::Relaxed);
                if dropped.tickets.is_empty() {
                    dropped.sweeping = false;
                    self.0 = None;
                    return;
                }
                mem::take(&mut dropped.tickets)
            };
            ledger.progress.notify_waiters();
            let mut calls = Calls::new(ledger, 0);
            tickets.into_iter().for_each(|(call, ticket)| calls.add(call, ticket));
            calls.make().await;
        }
    }
}

impl Drop for Sweep {
    /// The runtime shut down first. Another may sweep later.
    fn drop(&mut self) {
        if let Some(ledger) = &self.0 {
            ledger.dropped.lock().sweeping = false;
        }
    }
}
