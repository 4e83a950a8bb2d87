use super::RateLimit;
use crate::clock::after;
use std::{collections::VecDeque, time::Duration};
use tokio::time::Instant;

/// Grants this close together, as a fraction of the interval, share an entry of the window.
const WINDOW_ENTRIES: u32 = 256;

/// What a rate limit still allows.
///
/// A token bucket alone would let twice the count through in the first interval, so a sliding
/// window of recent grants caps it.
#[derive(Debug)]
pub(super) struct Allowance {
    limit: RateLimit,
    /// Tokens in the bucket, times the interval in nanoseconds.
    level: u128,
    updated: Instant,
    window: VecDeque<Grant>,
    in_window: usize,
}

#[derive(Debug)]
struct Grant {
    first: Instant,
    last: Instant,
    count: usize,
}

impl Allowance {
    pub(super) fn new(limit: RateLimit, now: Instant) -> Self {
        let mut new = Self { limit, level: 0, updated: now, window: VecDeque::new(), in_window: 0 };
        new.level = new.capacity();
        new
    }

    pub(super) fn limit(&self) -> RateLimit {
        self.limit
    }

    /// Recent grants still count, so that changing the limit is no way round it.
    pub(super) fn change(&mut self, limit: RateLimit) {
        if limit != self.limit {
            self.limit = limit;
            self.level = self.capacity();
        }
    }

    fn token(&self) -> u128 {
        self.limit.interval.as_nanos()
    }

    fn capacity(&self) -> u128 {
        self.token() * self.limit.max_burst() as u128
    }

    fn window_room(&self) -> usize {
        if self.limit.max_burst() > self.limit.count {
            return usize::MAX;
        }
        self.limit.count.saturating_sub(self.in_window)
    }

    pub(super) fn available(&mut self, now: Instant) -> usize {
        let earned = (now - self.updated).as_nanos() * self.limit.count as u128;
        self.level = (self.level + earned).min(self.capacity());
        self.updated = now;
        while let Some(old) = self.window.pop_front_if(|old| now - old.last >= self.limit.interval)
        {
            self.in_window -= old.count;
        }
        ((self.level / self.token()) as usize).min(self.window_room())
    }

    pub(super) fn take(&mut self, wanted: usize, now: Instant) -> usize {
        let count = self.available(now).min(wanted);
        if count > 0 {
            self.level -= self.token() * count as u128;
            self.in_window += count;
            match self.window.back_mut() {
                Some(grant) if now - grant.first <= self.limit.interval / WINDOW_ENTRIES => {
                    grant.last = now;
                    grant.count += count;
                }
                _ => self.window.push_back(Grant { first: now, last: now, count }),
            }
        }
        count
    }

    /// When to look again, after `available` gave 0.
    pub(super) fn next_chance(&self) -> Instant {
        let nanos = self.token().saturating_sub(self.level).div_ceil(self.limit.count as u128);
        let refill = Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX));
        let refilled = after(self.updated, refill);
        match self.window.front() {
            Some(old) if self.window_room() == 0 => {
                refilled.max(after(old.last, self.limit.interval))
            }
            _ => refilled,
        }
    }
}
