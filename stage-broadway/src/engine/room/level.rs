use super::places::Room;
use crate::engine::link::Wakers;
use std::task::{Context, Waker};

/// What a batcher says of its items.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Holdings {
    pub(crate) items: usize,
    /// Of those, the ones in open batches, if a handler is free for one.
    pub(crate) closable: usize,
    /// By source, the items beyond the few closed batches that it should hold. Each keeps its place
    /// in the steps, which holds up its own source and no other.
    pub(crate) overflow: Vec<(u32, usize)>,
}

/// A change of those.
#[derive(Clone, Copy)]
pub(crate) struct Update<'a> {
    pub(crate) before: &'a Holdings,
    pub(crate) after: &'a Holdings,
}

/// Why a room's owner cannot take in what it has been offered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shortage {
    #[default]
    None,
    Full,
    /// As that, and a source that waits has less than its share.
    Unfair,
}

/// What a watcher sees of a room.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) shortage: Shortage,
    /// The messages or parts that hold its places.
    pub(crate) used: usize,
    /// Of those, the ones that may yet reach a batcher.
    pub(crate) on_their_way: usize,
    /// The items that batchers could free by closing batches, and how many batchers have any.
    pub(crate) closable: usize,
    pub(crate) batchers: usize,
}

/// When a watcher is woken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Interest {
    Never,
    Shortage,
    AnyChange,
}

/// The budget or a level of parts, as those see it that do not own it.
pub(crate) trait SharedRoom: Send + Sync {
    /// Gives the load after an `update` of what the watcher with this index holds. Its task is woken
    /// once, as it has `interest`. Its waker must not change.
    fn watch(
        &self,
        cx: &Context<'_>,
        watcher: usize,
        interest: Interest,
        update: Option<Update<'_>>,
    ) -> Load;

    /// Wakes whoever a change of the congestion lets go on.
    fn review(&self);
}

/// What the budget and a level of parts have in common: what their batchers hold, and who watches.
pub(super) struct Level {
    in_batchers: usize,
    closable: usize,
    batchers: usize,
    overflow: Room,
    watchers: Vec<Option<(Interest, Waker)>>,
}

impl Level {
    pub(super) fn new(sources: usize) -> Self {
        Self {
            in_batchers: 0,
            closable: 0,
            batchers: 0,
            overflow: Room::new(sources),
            watchers: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn overflow(&self) -> &Room {
        &self.overflow
    }

    pub(super) fn overflow_mut(&mut self) -> &mut Room {
        &mut self.overflow
    }

    #[inline]
    pub(super) fn in_batchers(&self) -> usize {
        self.in_batchers
    }

    /// True if that may have freed a place. The watcher's own update does not wake it.
    #[inline]
    pub(super) fn update(&mut self, watcher: usize, Update { before, after }: Update<'_>) -> bool {
        if let Some(Some((interest, _))) = self.watchers.get_mut(watcher) {
            *interest = Interest::Never;
        }
        self.in_batchers = self.in_batchers + after.items - before.items;
        self.closable = self.closable + after.closable - before.closable;
        self.batchers =
            self.batchers + usize::from(after.closable > 0) - usize::from(before.closable > 0);
        if before.overflow == after.overflow {
            return false;
        }
        for &(source, count) in &before.overflow {
            self.overflow.leave(source as usize, count);
        }
        for &(source, count) in &after.overflow {
            self.overflow.enter(source as usize, count);
        }
        true
    }

    #[inline]
    pub(super) fn register(&mut self, cx: &Context<'_>, watcher: usize, interest: Interest) {
        if self.watchers.len() <= watcher {
            self.watchers.resize(watcher + 1, None);
        }
        self.watchers[watcher].get_or_insert_with(|| (interest, cx.waker().clone())).0 = interest;
    }

    /// Wakes the watchers, after a change.
    #[inline]
    pub(super) fn notify(&mut self, shortage: Shortage, wakers: &mut Wakers) {
        for (interest, waker) in self.watchers.iter_mut().flatten() {
            if *interest == Interest::AnyChange
                || *interest == Interest::Shortage && shortage != Shortage::None
            {
                *interest = Interest::Never;
                wakers.add(Some(waker.clone()));
            }
        }
    }

    /// The load, with only the batchers' part filled in.
    #[inline]
    pub(super) fn load(&self) -> Load {
        Load { closable: self.closable, batchers: self.batchers, ..Load::default() }
    }
}
