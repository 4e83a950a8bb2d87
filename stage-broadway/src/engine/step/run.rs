//! A run: the messages that a worker handles one after the other, without going back to the queue.

use super::item::Item;
use crate::engine::job::{Group, Job, append};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// A run ends once it has taken this long.
pub(super) const RUN_TIME: Duration = Duration::from_micros(50);

/// The most messages in a run.
const LONGEST_RUN: usize = 256;

/// A run is not a claim. All of it but the message in the handler is behind a lock of its own,
/// where an idle worker can take it if that handler blocks.
pub(super) struct Run<I: Item, U> {
    pub(super) unstarted: VecDeque<I>,
    pub(super) done: Done<I::Source, U>,
}

/// Messages on which the handler has succeeded.
pub(super) struct Done<T, U> {
    /// By target.
    pub(super) routed: Vec<Group<T, U>>,
    /// Those that go no further.
    pub(super) complete: Vec<Job<T>>,
}

impl<T, U> Done<T, U> {
    pub(super) fn new(targets: usize) -> Self {
        Self { routed: (0..targets).map(|_| Group::default()).collect(), complete: Vec::new() }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, job: Job<T>, route: Option<(usize, U)>) {
        let Some((target, output)) = route else { return self.complete.push(job) };
        let group = &mut self.routed[target];
        group.jobs.push(job);
        group.outputs.push(output);
    }

    /// Moves everything in from `other`.
    #[inline]
    pub(super) fn append(&mut self, other: &mut Self) {
        self.routed.iter_mut().zip(&mut other.routed).for_each(|(to, from)| to.append(from));
        append(&mut self.complete, &mut other.complete);
    }

    pub(super) fn lists(&mut self) -> impl Iterator<Item = &mut Vec<Job<T>>> {
        self.routed.iter_mut().map(|group| &mut group.jobs).chain([&mut self.complete])
    }
}

/// The timing of a run so far.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    began: Instant,
    /// When the last quick handler returned, and how many have.
    latest: Instant,
    quick: u32,
}

/// How a run went, from which the length of the next follows.
#[derive(Clone, Copy)]
pub(super) enum Speed {
    /// No handler was run.
    Unknown,
    /// So many messages fit the time of a run.
    Fits(usize),
}

impl Timing {
    #[inline]
    pub(super) fn new(began: Instant) -> Self {
        Self { began, latest: began, quick: 0 }
    }

    /// Counts a handler that has returned at `now`, unless that is past the time of a run.
    #[inline(always)]
    pub(super) fn add_if_in_time(&mut self, now: Instant, deadline: Instant) -> bool {
        let in_time = now < deadline;
        if in_time {
            (self.latest, self.quick) = (now, self.quick + 1);
        }
        in_time
    }

    #[inline]
    pub(super) fn quick(&self) -> u32 {
        self.quick
    }

    /// The mean time of the quick handlers, if there were any.
    #[inline]
    pub(super) fn mean(&self) -> Option<Duration> {
        (self.latest - self.began).checked_div(self.quick)
    }

    /// How long the handler after those has taken by `now`.
    pub(super) fn current(&self, now: Instant) -> Duration {
        now - self.latest
    }

    /// The time of the whole run, if its last handler took `last`.
    pub(super) fn total(&self, last: Duration) -> Duration {
        self.latest - self.began + last
    }

    /// For a run in which every handler was quick.
    #[inline]
    pub(super) fn speed(&self) -> Speed {
        let fits = |mean: Duration| RUN_TIME.as_nanos() as u64 / (mean.as_nanos() as u64).max(1);
        self.mean().map_or(Speed::Unknown, |mean| Speed::Fits(fits(mean) as usize))
    }
}

impl Speed {
    /// A run shrinks at once, and at most doubles.
    #[inline]
    pub(super) fn next_length(self, length: usize) -> usize {
        match self {
            Self::Unknown => length,
            Self::Fits(count) => count.clamp(1, LONGEST_RUN.min(length * 2)),
        }
    }
}
