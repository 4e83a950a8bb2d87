use super::Fetched;
use crate::{Demand, SubscriptionId, waker::remember};
use std::task::Waker;

/// The demand of one subscription, and its events up to their being handled.
pub(super) struct Window<T> {
    pub(super) id: SubscriptionId,
    size: Demand,
    /// The most events that may be outstanding now: `size.max`, or less for a busy worker pool.
    limit: usize,
    /// Asked for by hand, and not yet let into the window.
    pub(super) asked: usize,
    /// Owed to the subscriber now.
    pub(super) demand: usize,
    /// Sent and not yet fetched.
    pub(super) delivered: Vec<T>,
    /// Fetched: in the group that is being handled, and behind it.
    pub(super) handling: usize,
    later: usize,
    pub(super) cancelled: bool,
    pub(super) waker: Option<Waker>,
    /// The subscriber waits for events, not only for the ending.
    hungry: bool,
}

impl<T> Window<T> {
    pub(super) fn new(id: SubscriptionId, size: Demand) -> Self {
        let (asked, demand, delivered, handling, later, cancelled, waker, hungry) =
            Default::default();
        let limit = size.max;
        Self {
            id,
            size,
            limit,
            asked,
            demand,
            delivered,
            handling,
            later,
            cancelled,
            waker,
            hungry,
        }
    }

    /// Sent and not yet in a group.
    #[inline]
    pub(super) fn queued(&self) -> usize {
        self.delivered.len() + self.later
    }

    /// Leaves room for the `running` jobs of a pool, which may hold one event for each of its
    /// `workers` even if the window is smaller. False if that leaves none.
    pub(super) fn narrow(&mut self, running: usize, workers: usize) -> bool {
        self.limit = (self.size.max.max(workers) - running).min(self.size.max);
        self.limit > 0
    }

    /// Adds to a manual ask and opens the window. Gives the new demand.
    #[inline(always)]
    pub(super) fn top_up(&mut self, ask: usize) -> usize {
        let used = self.demand + self.queued() + self.handling;
        let room = self.limit.saturating_sub(used);
        let grant = if self.size.manual {
            self.asked = self.asked.saturating_add(ask);
            let grant = room.min(self.asked);
            self.asked -= grant;
            grant
        } else if used <= self.size.min {
            room
        } else {
            0
        };
        self.demand += grant;
        grant
    }

    /// Uses up demand for at least one event. Gives the subscriber's waker if it waits for that.
    #[inline(always)]
    pub(super) fn spend(&mut self, count: usize) -> Option<Waker> {
        self.demand -= count;
        if self.hungry { self.waker.take() } else { None }
    }

    /// Takes back every event that the subscriber has not taken, oldest first.
    pub(super) fn take_back(&mut self, fetched: &mut Fetched<T>) -> Vec<T> {
        (self.handling, self.later) = (0, 0);
        let earlier = std::mem::replace(fetched, Fetched::new()).events;
        earlier.chain(self.delivered.drain(..)).collect()
    }

    /// Gives the subscriber its next group, of at most `max`. With nothing for it, it waits.
    #[inline(always)]
    pub(super) fn take(&mut self, into: &mut Fetched<T>, max: usize, waker: &Waker) -> usize {
        self.handling = into.next_group(&mut self.delivered, max.min(self.size.group()));
        self.later = into.later;
        if self.handling == 0 {
            self.hungry = max > 0;
            remember(&mut self.waker, waker);
        }
        self.handling
    }
}
