use super::Delivery;
use parking_lot::Mutex;
use stage_core::{Failure, Message};
use std::{collections::VecDeque, mem};
use tokio::sync::Notify;

/// Where the receiver and the producer meet: messages go one way, and demand the other.
#[derive(Default)]
pub(super) struct Inbox {
    state: Mutex<State>,
    arrival: Notify,
    change: Notify,
}

#[derive(Default)]
struct State {
    ready: VecDeque<Message<Delivery>>,
    intake: Intake,
    /// Why the receiver has given up.
    failure: Option<Failure>,
}

#[derive(Clone, Copy, Default)]
enum Intake {
    /// With the unmet demand.
    Open(usize),
    #[default]
    Paused,
    Closed,
}

impl Inbox {
    /// Takes up to `demand` messages, and has the rest pulled.
    pub(super) fn take(&self, demand: usize) -> Result<Vec<Message<Delivery>>, Failure> {
        let mut state = self.state.lock();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let count = demand.min(state.ready.len());
        let taken = state.ready.drain(..count).collect();
        if !matches!(state.intake, Intake::Closed) {
            state.intake = Intake::Open(demand - count);
        }
        drop(state);
        self.change.notify_one();
        Ok(taken)
    }

    /// Nothing is pulled until the next `take`. What has come stays, since handing it back would
    /// cost it a delivery.
    pub(super) fn pause(&self) {
        let mut state = self.state.lock();
        if !matches!(state.intake, Intake::Closed) {
            state.intake = Intake::Paused;
        }
        drop(state);
        self.change.notify_one();
    }

    /// Nothing is pulled ever again. Gives what has come.
    pub(super) fn close(&self) -> VecDeque<Message<Delivery>> {
        let mut state = self.state.lock();
        state.intake = Intake::Closed;
        let ready = mem::take(&mut state.ready);
        drop(state);
        self.change.notify_one();
        ready
    }

    pub(super) fn put(&self, messages: Vec<Message<Delivery>>) {
        self.state.lock().ready.extend(messages);
        self.arrival.notify_one();
    }

    pub(super) fn fail(&self, failure: Failure) {
        self.state.lock().failure = Some(failure);
        self.arrival.notify_one();
    }

    /// The unmet demand and the number of messages here, or `None` if nothing is to be pulled.
    pub(super) fn need(&self) -> Option<(usize, usize)> {
        let state = self.state.lock();
        let Intake::Open(demand) = state.intake else { return None };
        Some((demand, state.ready.len()))
    }

    /// Waits until `take` may give something new.
    pub(super) async fn arrived(&self) {
        self.arrival.notified().await;
    }

    /// Waits until `need` may give something new.
    pub(super) async fn changed(&self) {
        self.change.notified().await;
    }
}
