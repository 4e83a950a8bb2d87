//! When open batches are closed before they are full or due, since they cannot grow.

use super::counts::{Counts, Wakers};
use crate::engine::tasks::Waiter;

/// When batches are closed to make room, at least this fraction of what is held is freed, so that
/// thousands of small ones do not go one at a time.
const ROOM_FRACTION: usize = 16;

/// Open batches stop waiting for what is elsewhere only if they hold this fraction of all.
const WORTH_CLOSING: usize = 4;

/// What a batcher tells the budget of its items.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Holdings {
    pub(crate) open: usize,
    pub(crate) closed: usize,
    /// Of all, those that wait for a retry or their key.
    pub(crate) waiting: usize,
    /// A batch that it closed now would start at once.
    pub(crate) has_free_handler: bool,
    /// Some closed batches are not being handled.
    pub(crate) has_backlog: bool,
    /// The items beyond the few closed batches that it should hold, by source.
    pub(crate) overflow: Vec<(u32, usize)>,
}

pub(super) struct BatcherLoad {
    pub(super) level: usize,
    pub(super) told: Holdings,
    /// It has been told to wait, and keeps the time.
    pub(super) is_waiting: bool,
    /// Something waits for an item that may be in an open batch.
    pub(super) must_flush: bool,
    pub(super) task: Waiter,
}

impl BatcherLoad {
    pub(super) fn new(level: usize) -> Self {
        Self {
            level,
            told: Holdings::default(),
            is_waiting: false,
            must_flush: false,
            task: Waiter::default(),
        }
    }
}

/// Why open batches cannot grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EarlyClose {
    /// Nothing is on its way to them.
    Flush,
    /// There is no room for more. This many items should go.
    MakeRoom(usize),
    /// There is none at this level, but what is elsewhere may yet arrive or make some.
    Wait(usize),
}

impl Counts {
    /// Whether a level has no room. For level 0, that is the room for messages.
    #[inline]
    fn is_spent(&self, level: usize) -> bool {
        let hunger = &self.hunger;
        match level {
            0 if hunger.capped || hunger.overweight || self.load.weight >= self.limits.weight => {
                true
            }
            0 => {
                self.load.unsettled + hunger.owed_by_others.unwrap_or(0) >= self.ceiling().unsettled
            }
            _ => self.levels[level].blocked || self.levels[level].capped,
        }
    }

    /// The batchers that could make room at a level now. Any batch may hold up a message.
    fn able(&self, level: usize) -> impl Iterator<Item = (usize, &BatcherLoad)> {
        let all = self.batchers.iter().enumerate();
        all.filter(move |(_, it)| it.told.has_free_handler && (level == 0 || it.level == level))
    }

    /// What takes up a level's room: the items in those batchers' open batches, and the rest.
    fn open_and_elsewhere(&self, level: usize) -> (usize, usize) {
        let held = match level {
            0 => self.load.unsettled.saturating_sub(self.in_parts) + self.parts(),
            _ => self.levels[level].parts,
        };
        let open = self.able(level).map(|(_, it)| it.told.open).sum();
        (open, held.saturating_sub(open))
    }

    fn parts(&self) -> usize {
        self.levels.iter().map(|level| level.parts).sum()
    }

    pub(super) fn early_close(&self, batcher: usize) -> Option<EarlyClose> {
        let BatcherLoad { level, ref told, .. } = self.batchers[batcher];
        if told.open == 0 {
            return None;
        }
        if self.batchers[batcher].must_flush {
            return Some(EarlyClose::Flush);
        }
        if self.hurried && self.load.in_steps + self.pushed == 0 {
            let in_batchers = self.batchers.iter().map(|it| it.told.open + it.told.closed);
            if self.parts() <= in_batchers.sum() {
                return Some(EarlyClose::Flush);
            }
        }
        let mut answer = None;
        for level in [level, 0].into_iter().filter(|&it| told.has_free_handler && self.is_spent(it))
        {
            let (open, elsewhere) = self.open_and_elsewhere(level);
            let fullest = self.able(level).max_by_key(|(_, it)| it.told.open).map(|it| it.0);
            let is_worth_it = fullest == Some(batcher)
                && (open * WORTH_CLOSING >= open + elsewhere || self.hunger.starved);
            let has_too_much = told.open > self.limits.open[batcher];
            if has_too_much || is_worth_it && elsewhere <= self.levels[level].stragglers {
                return Some(EarlyClose::MakeRoom((open + elsewhere) / ROOM_FRACTION));
            }
            answer = answer.or(is_worth_it.then_some(EarlyClose::Wait(level)));
        }
        answer
    }

    /// A batcher has waited long enough. Unless some messages only wait for a worker, whatever is
    /// elsewhere now counts as stuck.
    pub(super) fn give_up_on_stragglers(&mut self, level: usize) {
        if self.quotas.iter().all(|quota| quota.ready() == 0) {
            self.levels[level].stragglers = self.open_and_elsewhere(level).1;
        }
    }

    #[inline]
    pub(super) fn review_batches(&mut self, wakers: &mut Wakers) {
        let mut may_close = self.hurried;
        for level in 0..self.levels.len() {
            may_close |= self.is_spent(level);
            if self.levels[level].stragglers > 0 {
                let elsewhere = self.open_and_elsewhere(level).1;
                self.levels[level].stragglers = self.levels[level].stragglers.min(elsewhere);
            }
        }
        for batcher in (0..self.batchers.len()).filter(|_| may_close) {
            match self.early_close(batcher) {
                Some(EarlyClose::Wait(_)) if self.batchers[batcher].is_waiting => {}
                Some(_) => wakers.extend(self.batchers[batcher].task.take()),
                None => {}
            }
        }
    }
}
