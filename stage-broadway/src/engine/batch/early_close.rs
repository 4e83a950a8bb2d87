//! Open batches can hold so much of a room that nothing can come in to fill them. Some are then
//! closed before they are full or due.

use crate::engine::{
    room::{Congestion, Holdings, Interest, SharedRoom, Shortage, Update},
    wiring::Wiring,
};
use std::{sync::Arc, task::Context, time::Duration};
use tokio::time::Instant;

/// At least this fraction of the room is freed, so that thousands of small batches do not go one at
/// a time.
const ROOM_FRACTION: usize = 16;

/// Open batches stop waiting for what is elsewhere only if they hold this fraction of the room.
const WORTH_CLOSING: usize = 4;

/// They wait for it a quarter as long as they took to fill, within these bounds.
const STRAGGLER_WAIT: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(10)];

/// What has not come by then counts as stuck, for this many times that wait.
const STRAGGLER_MEMORY: u32 = 20;

/// One batcher's view of the rooms that its items have places in.
pub(super) struct EarlyClose {
    /// The batcher's index, by which those know it.
    watcher: usize,
    /// The budget comes first, and is the batcher's own unless it gets parts.
    rooms: Vec<Arc<dyn SharedRoom>>,
    own: usize,
    congestion: Arc<Congestion>,
    told: Holdings,
    wait: Option<StragglerWait>,
    stragglers: Option<Stragglers>,
}

#[derive(Clone, Copy)]
struct StragglerWait {
    /// It begins again when that changes.
    closable: usize,
    length: Duration,
    until: Instant,
}

/// Messages that are taken to be stuck somewhere.
#[derive(Clone, Copy)]
struct Stragglers {
    count: usize,
    until: Instant,
}

impl EarlyClose {
    pub(super) fn new<T>(watcher: usize, wiring: &Wiring<T>) -> Self {
        Self {
            watcher,
            rooms: wiring.rooms(),
            own: wiring.level.map_or(0, |level| level + 1),
            congestion: wiring.congestion.clone(),
            told: Holdings::default(),
            wait: None,
            stragglers: None,
        }
    }

    /// When to [`check`](Self::check) again, even if the task is not woken.
    #[inline]
    pub(super) fn next_check(&self) -> Option<Instant> {
        self.wait.map(|wait| wait.until)
    }

    /// Says what the batcher holds. Gives how many items should go now, if any.
    ///
    /// Its open batches are `planned` to hold so many, and have been filling `since` then.
    #[inline]
    pub(super) fn check(
        &mut self,
        cx: &Context<'_>,
        holdings: Holdings,
        planned: usize,
        since: impl FnOnce() -> Instant,
    ) -> Option<usize> {
        let before = std::mem::replace(&mut self.told, holdings);
        let (closable, wait) = (self.told.closable, self.wait.take());
        let update = (before != self.told).then_some(Update { before: &before, after: &self.told });
        let interest = if closable > 0 { Interest::Shortage } else { Interest::Never };
        let own = self.rooms[self.own].watch(cx, self.watcher, interest, update);
        if closable == 0 {
            return None;
        }
        // Any batch may hold up a message, so the budget counts for parts too.
        let budget =
            if self.own == 0 { own } else { self.rooms[0].watch(cx, self.watcher, interest, None) };
        let own_room = &self.rooms[self.own..=self.own];
        let rooms = match (own.shortage, budget.shortage) {
            (Shortage::None, Shortage::None) => return None,
            (Shortage::None, _) => &self.rooms[..],
            (_, Shortage::None) => own_room,
            // The budget may be full of messages that only wait for this room.
            _ if own.closable * WORTH_CLOSING >= own.used => own_room,
            _ => &self.rooms[..],
        };
        let (mut used, mut all_closable, mut batchers) = (0, 0, 0);
        for load in rooms.iter().map(|room| room.watch(cx, self.watcher, Interest::AnyChange, None))
        {
            used += load.used;
            all_closable += load.closable;
            batchers += load.batchers;
        }

        let wanted = Some(used / ROOM_FRACTION);
        if closable > planned {
            return wanted;
        }
        let is_among_the_fullest = closable * batchers >= all_closable;
        let is_worth_it =
            all_closable * WORTH_CLOSING >= used || budget.shortage == Shortage::Unfair;
        if !(is_among_the_fullest && is_worth_it) {
            return None;
        }
        let wait = wait.filter(|wait| wait.closable == closable);
        wanted.filter(|_| !self.waits_for(used.saturating_sub(all_closable), wait, since))
    }

    /// Whether to wait for so many that are `elsewhere`, and may yet arrive or make room.
    fn waits_for(
        &mut self,
        elsewhere: usize,
        wait: Option<StragglerWait>,
        since: impl FnOnce() -> Instant,
    ) -> bool {
        let now = Instant::now();
        self.stragglers.take_if(|stragglers| stragglers.until <= now);
        let stuck = self.stragglers.as_mut().map_or(0, |stragglers| {
            stragglers.count = stragglers.count.min(elsewhere);
            stragglers.count
        });
        match wait {
            _ if elsewhere == stuck => return false,
            Some(wait) if now < wait.until => self.wait = Some(wait),
            // Those that only wait for a worker are not stuck.
            Some(wait) if self.congestion.ready() == 0 => {
                self.stragglers = Some(Stragglers {
                    count: elsewhere,
                    until: now + wait.length * STRAGGLER_MEMORY,
                });
                return false;
            }
            _ => {
                let length = ((now - since()) / 4).clamp(STRAGGLER_WAIT[0], STRAGGLER_WAIT[1]);
                self.wait = Some(StragglerWait {
                    closable: self.told.closable,
                    length,
                    until: now + length,
                });
            }
        }
        true
    }
}
