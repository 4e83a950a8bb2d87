use super::{EventStream, Hub, Inbox, Reach};
use crate::{PushError, SettingError, StageStats, SubscribeOptions};
use std::{fmt, sync::Arc};

/// The emitting side of a running stage: subscribe to it, push into it, pause it.
///
/// It names only the event type, so outlets of different stages fit one collection. The handle of
/// a producer or producer-consumer dereferences to it. Cheap to clone.
pub struct Outlet<T> {
    pub(crate) hub: Arc<Hub<T>>,
    pub(crate) reach: Arc<Reach>,
}

impl<T: Send + 'static> Outlet<T> {
    /// The stage's name.
    pub fn name(&self) -> &str {
        &self.hub.control.name
    }

    /// Subscribes a [`Stream`](futures::Stream), whose polling drives the demand.
    pub fn stream(
        &self,
        options: impl Into<SubscribeOptions<T>>,
    ) -> Result<EventStream<T>, SettingError> {
        Ok(EventStream { inbox: Inbox::open(&self.hub, &options.into(), true)?, ended: false })
    }

    /// Emits an event from outside the stage, waiting while the buffer is full.
    ///
    /// Fails once the stage is ending. Cancelling it drops the event.
    pub async fn push(&self, event: T) -> Result<(), PushError<T>> {
        self.hub.push(event).await
    }

    /// Emits an event from outside the stage, unless the buffer is full.
    pub fn try_push(&self, event: T) -> Result<(), PushError<T>> {
        self.hub.update(|exchange| exchange.push(event))
    }

    /// How many events subscribers are waiting for. Zero while paused.
    pub fn demand(&self) -> usize {
        self.hub.update(|exchange| exchange.demand())
    }

    /// How many events are waiting for demand.
    pub fn buffered(&self) -> usize {
        self.hub.update(|exchange| exchange.buffered())
    }

    /// A snapshot of the stage's status and counters.
    pub fn stats(&self) -> StageStats {
        let mut stats = self.hub.control.stats();
        self.hub.update(|exchange| {
            stats.emitted = exchange.emitted;
            stats.buffered = exchange.buffered();
            stats.demand = exchange.demand();
            stats.subscribers = exchange.subscribers.active();
        });
        stats
    }

    /// Holds events back and hides demand from the stage. Asks add up meanwhile.
    ///
    /// Dropping the last handle to the stage lifts the pause.
    pub fn pause(&self) {
        self.hub.set_paused(true);
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&self) {
        self.hub.set_paused(false);
    }
}

impl<T> Clone for Outlet<T> {
    fn clone(&self) -> Self {
        Self { hub: self.hub.clone(), reach: self.reach.clone() }
    }
}

impl<T> fmt::Debug for Outlet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Outlet").field(&self.hub.control.name).finish()
    }
}
