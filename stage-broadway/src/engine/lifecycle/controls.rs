use super::sizing::Sizing;
use crate::engine::{
    link::{InputState, Stop},
    node::{Node, Signal},
    order::Order,
    policy::Policy,
    room::{Budget, Congestion, PartRoom},
    source::Inlet,
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Wake,
};
use tokio::sync::Notify;

/// All that the handles and the lifecycle's own tasks reach of a running pipeline.
pub(super) struct Controls<T> {
    pub(super) inlet: Arc<Inlet<T>>,
    pub(super) budget: Arc<Budget>,
    pub(super) part_rooms: Arc<[Arc<PartRoom>]>,
    pub(super) congestion: Arc<Congestion>,
    pub(super) sizing: Arc<Sizing>,
    pub(super) input: Arc<InputState>,
    pub(super) order: Arc<Order>,
    /// In the order declared, and then `prepare`.
    pub(super) nodes: Vec<Arc<dyn Node>>,
    pub(super) stop: Arc<Stop>,
    pub(super) policy: Arc<Policy>,
    pub(super) alert: Arc<Alert>,
}

impl<T> Controls<T> {
    pub(super) fn signal(&self, signal: Signal<'_>) {
        self.nodes.iter().for_each(|node| node.signal(signal));
    }
}

/// Wakes the monitor.
#[derive(Default)]
pub(super) struct Alert {
    changed: Arc<Notify>,
    /// It waits for work to begin.
    is_idle: AtomicBool,
}

impl Wake for Alert {
    fn wake(self: Arc<Self>) {
        self.raise();
    }
}

impl Alert {
    pub(super) fn changed(&self) -> &Arc<Notify> {
        &self.changed
    }

    pub(super) fn raise(&self) {
        self.changed.notify_one();
    }

    pub(super) fn set_idle(&self, is_idle: bool) {
        self.is_idle.store(is_idle, SeqCst);
    }

    /// Messages are in flight.
    #[inline]
    pub(super) fn note_work(&self) {
        if self.is_idle.load(SeqCst) && self.is_idle.swap(false, SeqCst) {
            self.raise();
        }
    }
}
