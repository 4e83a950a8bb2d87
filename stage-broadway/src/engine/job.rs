//! What travels down the chain.

use crate::{Message, Outcome};
use stage_core::host::Receipt;
use std::mem;

pub(super) use stage_core::contain::discard;

/// A source's message, and what the pipeline knows of it. A `Job<()>` may be a part of one.
pub(crate) struct Job<T> {
    pub(super) message: Message<T>,
    pub(super) tag: Tag,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tag {
    /// Its place in the order of arrival. A part has its place in line where it was made.
    pub(super) serial: u64,
    /// The index of its source. Pushed messages have the one after the last.
    pub(super) source: u32,
    /// Stands for the messages that it was received with, or for a part, for its whole.
    pub(super) arrival: u32,
    /// The number of its order key below, and above that a note of whichever part has it.
    ///
    /// A whole word. The tag of an `Option` here would split each move of a message at an odd
    /// offset, which the processor cannot forward to the next move.
    keys: u64,
}

const NONE: u32 = u32::MAX;
const RETURNING: u32 = NONE - 1;

impl Tag {
    #[inline]
    pub(super) fn new(serial: u64, source: u32, arrival: u32) -> Self {
        Self { serial, source, arrival, keys: u64::MAX }
    }

    /// Stands for its order key, for as long as it is in flight.
    #[inline]
    pub(super) fn key(self) -> Option<u32> {
        Some(self.keys as u32).filter(|&key| key != NONE)
    }

    #[inline]
    pub(super) fn set_key(&mut self, key: Option<u32>) {
        self.keys = u64::from(NONE) << 32 | u64::from(key.unwrap_or(NONE));
    }

    /// The key that keeps it in order in a batcher: the batcher's own, or else its order key.
    #[inline]
    pub(super) fn batch_order_key(self) -> Option<u32> {
        Some((self.keys >> 32) as u32).filter(|&key| key != NONE).or(self.key())
    }

    #[inline]
    pub(super) fn set_batch_order_key(&mut self, key: u32) {
        self.keys = u64::from(key) << 32 | u64::from(self.keys as u32);
    }

    /// Whether its key's recall waits until its source has been told.
    #[inline]
    pub(super) fn is_returning(self) -> bool {
        (self.keys >> 32) as u32 == RETURNING
    }

    pub(super) fn set_returning(&mut self) {
        self.set_batch_order_key(RETURNING);
    }
}

/// How many of these come from each source, a stretch at a time.
#[inline]
pub(super) fn by_source<T>(jobs: &[Job<T>]) -> impl Iterator<Item = (u32, usize)> {
    let first = jobs.first().map_or(0, |job| job.tag.source);
    let is_mixed = jobs.iter().fold(0, |others, job| others | (job.tag.source ^ first)) != 0;
    let (all, mixed) = jobs.split_at(if is_mixed { 0 } else { jobs.len() });
    let stretches = mixed.chunk_by(|a, b| a.tag.source == b.tag.source);
    std::iter::once(all)
        .chain(stretches)
        .filter_map(|same| Some((same.first()?.tag.source, same.len())))
}

/// Messages that move on together, each beside the output of the step that it comes from.
pub(crate) struct Group<T, U> {
    pub(super) jobs: Vec<Job<T>>,
    pub(super) outputs: Vec<U>,
}

impl<T, U> Default for Group<T, U> {
    fn default() -> Self {
        Self { jobs: Vec::new(), outputs: Vec::new() }
    }
}

impl<T, U> Group<T, U> {
    #[inline]
    pub(super) fn push(&mut self, job: Job<T>, output: U) {
        self.jobs.push(job);
        self.outputs.push(output);
    }

    /// Drops the outputs, and gives the messages.
    pub(super) fn take_jobs(&mut self) -> Vec<Job<T>> {
        discard_all(&mut self.outputs);
        mem::take(&mut self.jobs)
    }

    /// Moves everything in from `other`.
    #[inline]
    pub(super) fn append(&mut self, other: &mut Self) {
        append(&mut self.jobs, &mut other.jobs);
        append(&mut self.outputs, &mut other.outputs);
    }
}

/// All that one part knows of the part after it.
pub(crate) trait Next<T, U>: Send + Sync {
    /// Takes every message of the group. It never waits: the budget has room for them.
    fn accept(&self, group: &mut Group<T, U>);

    /// No more will come.
    fn close(&self);
}

/// Hears of the messages that leave a step another way than to the next part.
pub(crate) trait Skip: Send + Sync {
    fn skip(&self, serial: u64);
}

/// Says whether an output is for a batcher.
pub(crate) type Filter<U> = Box<dyn Fn(&U) -> bool + Send + Sync>;

/// Where a part stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Open,
    /// Its input has ended. It finishes what it holds.
    Closed,
    /// It starts nothing more. Whatever still reaches it goes back.
    Ended,
}

/// Like `Vec::append`, but swaps the buffers where that does it.
#[inline]
pub(super) fn append<V>(to: &mut Vec<V>, from: &mut Vec<V>) {
    if to.is_empty() { mem::swap(to, from) } else { to.append(from) }
}

/// Whether a source would deliver this message again if it were released.
pub(super) fn can_go_back(receipt: &Receipt) -> bool {
    receipt.goes_back(&Outcome::Released)
}

/// Discards one at a time, since a second panic while a `Vec` is dropped would abort the process.
#[inline]
pub(super) fn discard_all<V>(values: &mut Vec<V>) {
    if mem::needs_drop::<V>() { values.drain(..).for_each(discard) } else { values.clear() }
}
