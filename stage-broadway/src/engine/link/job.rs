//! What travels down the chain.

use crate::{Message, Outcome, contained::ContainedVec};
use stage_core::{contain::Contained, host::Receipt};
use std::mem;

/// A source's message, and what the pipeline knows of it. A `Job<()>` may be a part of one.
pub(crate) struct Job<T> {
    pub(crate) message: Message<T>,
    pub(crate) tag: Tag,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tag {
    /// Its place in the order of arrival. A part has its place in line where it was made.
    pub(crate) serial: u64,
    /// The index of its source. Pushed messages have the one after the last.
    pub(crate) source: u32,
    /// Stands for the messages that it was received with, or for a part, for its whole.
    pub(crate) arrival: u32,
    keys: KeyNumbers,
}

/// The numbers of a message's keys, and a flag.
///
/// They share a word, so that a move of a message is not split at an odd offset. The processor
/// could not forward that to the next move.
#[derive(Clone, Copy, Debug)]
struct KeyNumbers(u64);

/// Some bits of that word. All of them are set while it has no value.
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    mask: u32,
}

const ORDER_KEY: Field = Field { shift: 0, mask: u32::MAX };
const BATCHER_KEY: Field = Field { shift: 32, mask: u32::MAX >> 1 };
const RETURNING: Field = Field { shift: 63, mask: 1 };

impl KeyNumbers {
    #[inline]
    fn get(self, Field { shift, mask }: Field) -> Option<u32> {
        Some((self.0 >> shift) as u32 & mask).filter(|&value| value != mask)
    }

    #[inline]
    fn set(&mut self, Field { shift, mask }: Field, value: Option<u32>) {
        self.0 = self.0 & !(u64::from(mask) << shift) | u64::from(value.unwrap_or(mask)) << shift;
    }
}

impl Tag {
    #[inline]
    pub(crate) fn new(serial: u64, source: u32, arrival: u32) -> Self {
        Self { serial, source, arrival, keys: KeyNumbers(u64::MAX) }
    }

    /// Stands for its order key, for as long as it is in flight.
    #[inline]
    pub(crate) fn key(self) -> Option<u32> {
        self.keys.get(ORDER_KEY)
    }

    #[inline]
    pub(crate) fn set_key(&mut self, key: Option<u32>) {
        self.keys.set(ORDER_KEY, key);
    }

    /// The key that keeps it in order in a batcher: the batcher's own, or else its order key.
    #[inline]
    pub(crate) fn batch_order_key(self) -> Option<u32> {
        self.keys.get(BATCHER_KEY).or(self.key())
    }

    #[inline]
    pub(crate) fn set_batch_order_key(&mut self, key: u32) {
        self.keys.set(BATCHER_KEY, Some(key));
    }

    /// Whether its key's recall waits until its source has been told.
    #[inline]
    pub(crate) fn is_returning(self) -> bool {
        self.keys.get(RETURNING).is_some()
    }

    pub(crate) fn set_returning(&mut self) {
        self.keys.set(RETURNING, Some(0));
    }
}

/// How many of these come from each source, a stretch at a time.
#[inline]
pub(crate) fn by_source<T>(jobs: &[Job<T>]) -> impl Iterator<Item = (u32, usize)> {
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
    pub(crate) jobs: Vec<Job<T>>,
    pub(crate) outputs: ContainedVec<U>,
}

impl<T, U> Default for Group<T, U> {
    fn default() -> Self {
        Self { jobs: Vec::new(), outputs: ContainedVec::default() }
    }
}

impl<T, U> Group<T, U> {
    #[inline]
    pub(crate) fn push(&mut self, job: Job<T>, output: U) {
        self.jobs.push(job);
        self.outputs.push(output);
    }

    /// Drops the outputs, and gives the messages.
    pub(crate) fn take_jobs(&mut self) -> Vec<Job<T>> {
        self.outputs.clear();
        mem::take(&mut self.jobs)
    }

    /// Moves everything in from `other`.
    #[inline]
    pub(crate) fn append(&mut self, other: &mut Self) {
        append(&mut self.jobs, &mut other.jobs);
        append(&mut self.outputs, &mut other.outputs);
    }
}

/// All that one node knows of the node after it.
pub(crate) trait Next<T, U>: Send + Sync {
    /// Takes every message of the group. It never waits: the budget has room for them.
    fn accept(&self, group: &mut Group<T, U>);

    /// No more will come.
    fn close(&self);
}

/// Hears of the messages that leave a step another way than to the next node.
pub(crate) trait Skip: Send + Sync {
    fn skip(&self, serial: u64);
}

/// Says whether an output is for a batcher.
pub(crate) type Filter<U> = Contained<Box<dyn Fn(&U) -> bool + Send + Sync>>;

/// Where a node stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Open,
    /// Its input has ended. It finishes what it holds.
    Closed,
    /// It starts nothing more. Whatever still reaches it goes back.
    Ended,
}

/// Like `Vec::append`, but swaps the buffers where that does it.
#[inline]
pub(crate) fn append<V>(to: &mut Vec<V>, from: &mut Vec<V>) {
    if to.is_empty() { mem::swap(to, from) } else { to.append(from) }
}

/// Whether a source would deliver this message again if it were released.
pub(crate) fn can_go_back(receipt: &Receipt) -> bool {
    receipt.goes_back(&Outcome::Released)
}
