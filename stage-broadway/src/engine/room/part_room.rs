use super::{
    congestion::Congestion,
    level::{Interest, Level, Load, SharedRoom, Shortage, Update},
    places::{Room, Sharing},
};
use crate::engine::link::{Waiter, Wakers};
use parking_lot::Mutex;
use std::{sync::Arc, task::Context};
use tokio::time::Instant;

/// The room of the parts between one flatten and the next, and of their copies.
///
/// Each flatten begins such a *level*. If parts shared the budget, messages could fill it and keep
/// out the parts that they wait for. The parts of level 0 stand for whole messages, which bound them.
pub(crate) struct PartRoom {
    state: Mutex<PartCounts>,
    congestion: Arc<Congestion>,
}

struct PartCounts {
    parts: Room,
    level: Level,
    /// A source has been refused, and nothing has changed since.
    shortage: Shortage,
    flatten: Waiter,
    last_end: Option<Instant>,
}

/// A snapshot.
pub(crate) struct PartUsage {
    pub(crate) parts: usize,
    pub(crate) capacity: usize,
    pub(crate) has_overflow: bool,
    /// When a part last ended while its message went on.
    pub(crate) last_progress: Option<Instant>,
}

impl PartRoom {
    pub(crate) fn new(sources: usize, congestion: Arc<Congestion>) -> Self {
        let counts = PartCounts {
            parts: Room::new(sources),
            level: Level::new(sources),
            shortage: Shortage::None,
            flatten: Waiter::default(),
            last_end: None,
        };
        Self { state: Mutex::new(counts), congestion }
    }

    /// Makes a change, and says whether that may have freed a place.
    #[inline]
    fn update(&self, change: impl FnOnce(&mut PartCounts) -> bool) {
        let (mut counts, mut wakers) = (self.state.lock(), Wakers::default());
        if change(&mut counts) {
            counts.shortage = Shortage::None;
            wakers.add(counts.flatten.take());
        }
        let shortage = counts.shortage;
        counts.level.notify(shortage, &mut wakers);
        drop(counts);
        wakers.wake();
    }

    /// Of so many `parts`, the batchers' overflow may be as many as the `steps` have places for.
    pub(crate) fn resize(&self, parts: usize, steps: usize) {
        self.update(|counts| {
            counts.parts.resize(parts);
            counts.level.overflow_mut().resize(steps);
            true
        });
    }

    pub(crate) fn capacity(&self) -> usize {
        self.state.lock().parts.capacity()
    }

    /// For the flatten: how many parts it may draw for a source, or with `None`, for any. If that is
    /// 0, or may grow as messages are parked, its task is woken at a change.
    ///
    /// A source may always have its share, even if another has taken all the room while it was alone.
    pub(crate) fn grant(&self, cx: &Context<'_>, source: Option<usize>) -> usize {
        let (parked, sources) = (self.congestion.parked_with_places(), self.congestion.sources());
        let mut counts = self.state.lock();
        counts.parts.set_parked(parked);
        counts.level.overflow_mut().set_parked(parked);
        let (parts, overflow) = (&counts.parts, counts.level.overflow());
        let share = Sharing { sources, useful: 0 };
        let count = match source {
            None if overflow.free() == 0 => 0,
            None => parts.free(),
            Some(source) if overflow.allowance(source, share) == 0 => 0,
            Some(source) if sources > 1 && self.congestion.is_flowing() => {
                // One draw takes no more than a share, so that a backlog can show before the next.
                parts.allowance(source, share).max(parts.free().min(parts.limit() / sources))
            }
            Some(source) => parts.allowance(source, share),
        };
        if count == 0 || self.congestion.parked_limit() > 0 {
            counts.flatten.register(cx);
        }
        let mut wakers = Wakers::default();
        if count == 0 && counts.shortage == Shortage::None {
            counts.shortage = Shortage::Full;
            counts.level.notify(Shortage::Full, &mut wakers);
        }
        drop(counts);
        wakers.wake();
        count
    }

    /// Counts new parts, by source.
    #[inline]
    pub(crate) fn add(&self, parts: impl Iterator<Item = (u32, usize)>) {
        let mut counts = self.state.lock();
        parts.for_each(|(source, count)| counts.parts.enter(source as usize, count));
    }

    /// The pipeline is done with these parts. If that ends no message, it `is_progress` of a long one.
    #[inline]
    pub(crate) fn end(&self, parts: impl Iterator<Item = (u32, usize)>, is_progress: bool) {
        let now = is_progress.then(Instant::now);
        self.update(|counts| {
            parts.for_each(|(source, count)| counts.parts.leave(source as usize, count));
            counts.last_end = now.or(counts.last_end);
            true
        });
    }

    pub(crate) fn usage(&self) -> PartUsage {
        let counts = self.state.lock();
        PartUsage {
            parts: counts.parts.used(),
            capacity: counts.parts.capacity(),
            has_overflow: counts.level.overflow().used() > 0,
            last_progress: counts.last_end,
        }
    }
}

impl SharedRoom for PartRoom {
    fn watch(
        &self,
        cx: &Context<'_>,
        watcher: usize,
        interest: Interest,
        update: Option<Update<'_>>,
    ) -> Load {
        let (mut counts, mut wakers) = (self.state.lock(), Wakers::default());
        if let Some(update) = update {
            if counts.level.update(watcher, update) {
                counts.shortage = Shortage::None;
                wakers.add(counts.flatten.take());
            }
            let shortage = counts.shortage;
            counts.level.notify(shortage, &mut wakers);
        }
        counts.level.register(cx, watcher, interest);
        let used = counts.parts.used();
        let on_their_way = used.saturating_sub(counts.level.in_batchers());
        let load = Load { shortage: counts.shortage, used, on_their_way, ..counts.level.load() };
        drop(counts);
        wakers.wake();
        load
    }

    fn review(&self) {
        self.update(|_| true);
    }
}
