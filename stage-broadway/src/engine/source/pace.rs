//! How far ahead of the workers to fetch.
//!
//! A message that waits in this pipeline could be handled by another consumer of its source. So a
//! source is asked for what can start now, and what will during the next few fetches.

use crate::{
    RateLimit,
    engine::room::{Allowance, Congestion, Offer},
};
use std::time::Duration;
use tokio::time::Instant;

/// Messages are fetched this many fetch times before a worker is expected to be free for them.
const FETCHES_AHEAD: u32 = 4;

/// A fetch that is measured counts as taking this long at least, so that quick handlers get long runs.
const SHORTEST_FETCH: Duration = Duration::from_micros(2500);

/// A wait for data looks like a slow fetch. So the measure at most doubles, plus the first of these,
/// and stays below the second. It falls at once.
const FETCH_GROWTH: Duration = Duration::from_millis(100);
const LONGEST_FETCH: Duration = Duration::from_secs(5);

/// The timing of one source.
#[derive(Default)]
pub(super) struct Pace {
    /// Since when it has been working on what it owes, and how long that took the last time.
    asked_at: Option<Instant>,
    fetch_time: Duration,
    delivered: u64,
    /// How many messages had left the steps at the last look, and when that was.
    last_look: Option<(u64, Instant)>,
    /// A count of those messages, in which each fades as it gets older.
    recent: f64,
}

impl Pace {
    #[inline]
    pub(super) fn note_ask(&mut self, now: Option<Instant>) {
        self.asked_at = self.asked_at.or(now);
    }

    /// `now` is `None` while nothing depends on the time of a fetch.
    #[inline]
    pub(super) fn note_delivery(&mut self, count: usize, owes_more: bool, now: Option<Instant>) {
        self.delivered += count as u64;
        if let (Some(asked_at), Some(now)) = (self.asked_at, now) {
            self.fetch_time =
                (now - asked_at).min(self.fetch_time * 2 + FETCH_GROWTH).min(LONGEST_FETCH);
        }
        self.asked_at = now.filter(|_| owes_more);
    }

    /// How many messages to fetch before a worker is free for them, with so many of those delivered
    /// still `in_steps`. The source may have `declared` the time of a fetch.
    ///
    /// That follows the rate at which its messages leave the steps. It is 0 at first, and stays
    /// there while handlers are slow.
    pub(super) fn lookahead(
        &mut self,
        in_steps: usize,
        declared: Option<Duration>,
        now: Instant,
    ) -> usize {
        let left = self.delivered.saturating_sub(in_steps as u64);
        let (before, then) = self.last_look.replace((left, now)).unwrap_or((left, now));
        // The count spans twice the lead, so that one message by itself does not make a rate.
        let span = declared
            .unwrap_or(self.fetch_time.max(SHORTEST_FETCH))
            .saturating_mul(2 * FETCHES_AHEAD);
        self.recent *= (-(now - then).div_duration_f64(span)).exp();
        self.recent += left.saturating_sub(before) as f64;
        (self.recent / 2.0) as usize
    }

    /// How many messages may wait for this rate limit: what it lets through at once, and during two
    /// fetches.
    pub(super) fn lead(&self, limit: RateLimit) -> usize {
        let intervals = (self.fetch_time * 2).div_duration_f64(limit.interval());
        limit.max_burst().saturating_add((limit.count() as f64 * intervals) as usize)
    }
}

/// One source's share of the idle workers. Below 0, that many messages wait for one.
pub(super) fn spare_workers(
    offer: &Offer,
    allowance: &Allowance,
    congestion: &Congestion,
    sources: usize,
) -> isize {
    let (first, later) = congestion.quotas().split_first().expect("there is a step");
    let in_first_step = offer.in_first_step.saturating_sub(first.parked());
    let ready_later: usize = later.iter().map(|quota| quota.ready()).sum();
    let (workers, sources) = (offer.capacities.first_workers as isize, sources.max(1) as isize);
    let share = |all: isize| (all + sources - 1).div_euclid(sources);
    // Redeliveries would keep every worker busy, so their turns are fetched for in advance.
    let has_overdue = congestion.quotas().iter().any(|quota| quota.has_overdue());
    let turns = if has_overdue { workers + 2 } else { 0 };
    let spare = share(workers + turns - (in_first_step + ready_later) as isize);
    // The backlog of another source must not keep this one from its share of the workers.
    if sources > 1 { spare.max(share(workers) - allowance.in_steps as isize) } else { spare }
}
