use crate::Failure;
use serde::Serialize;
use std::{any::Any, fmt, ops::Deref, slice, sync::Arc};

pub(crate) type BatchKey = Arc<dyn Any + Send + Sync>;

/// Why a batch was closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trigger {
    /// It reached the batcher's `size`.
    Size,
    /// It reached the batcher's `weight`, or the next item would have exceeded it.
    Weight,
    /// The batcher's `timeout` passed since its first item.
    Timeout,
    /// The batcher's `close_when` rule said so.
    Rule,
    /// A message asked for it, or no more input is coming.
    Flush,
    /// Open batches held all of `max_in_flight`, so none could grow.
    Budget,
}

impl Trigger {
    pub(crate) const ALL: [Self; 6] =
        [Self::Size, Self::Weight, Self::Timeout, Self::Rule, Self::Flush, Self::Budget];

    /// The name in stats, logs and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Size => "size",
            Self::Weight => "weight",
            Self::Timeout => "timeout",
            Self::Rule => "rule",
            Self::Flush => "flush",
            Self::Budget => "budget",
        }
    }
}

/// Outputs of the last step, handled together. It dereferences to a slice, and is never empty.
///
/// Each item stands for the message that it came from, so items can be changed but not moved.
pub struct Batch<U> {
    pub(crate) items: Vec<U>,
    /// By index. Empty until an item fails.
    pub(crate) failures: Vec<Option<Failure>>,
    pub(crate) batcher: Arc<str>,
    pub(crate) key: Option<BatchKey>,
    pub(crate) trigger: Trigger,
    pub(crate) attempt: u32,
}

impl<U> Batch<U> {
    /// The name of its batcher.
    pub fn batcher(&self) -> &str {
        &self.batcher
    }

    /// What [`Batcher::key`](crate::Batcher::key) gave for its items, if that is a `K`.
    pub fn key<K: 'static>(&self) -> Option<&K> {
        self.key.as_deref()?.downcast_ref()
    }

    /// Why it was closed.
    pub fn trigger(&self) -> Trigger {
        self.trigger
    }

    /// Which try this is, counted from 1. A later try holds only the items that failed.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Iterates over the items, allowing changes.
    pub fn iter_mut(&mut self) -> slice::IterMut<'_, U> {
        self.items.iter_mut()
    }

    /// Fails the item at `index`. The others succeed if the handler returns `Ok`.
    ///
    /// # Panics
    ///
    /// If there is no such item. Like any panic in the handler, that fails the batch.
    #[track_caller]
    pub fn fail(&mut self, index: usize, reason: impl Into<Failure>) {
        self.failures.resize(self.items.len(), None);
        self.failures[index] = Some(reason.into());
    }

    /// Moves the items out, into a batch that is otherwise the same.
    pub(crate) fn take(&mut self) -> Self {
        Self {
            items: std::mem::take(&mut self.items),
            failures: std::mem::take(&mut self.failures),
            batcher: self.batcher.clone(),
            key: self.key.clone(),
            ..*self
        }
    }
}

impl<U> Deref for Batch<U> {
    type Target = [U];

    fn deref(&self) -> &[U] {
        &self.items
    }
}

impl<'a, U> IntoIterator for &'a Batch<U> {
    type Item = &'a U;
    type IntoIter = slice::Iter<'a, U>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.iter()
    }
}

impl<'a, U> IntoIterator for &'a mut Batch<U> {
    type Item = &'a mut U;
    type IntoIter = slice::IterMut<'a, U>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<U: fmt::Debug> fmt::Debug for Batch<U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("batcher", &self.batcher)
            .field("trigger", &self.trigger)
            .field("attempt", &self.attempt)
            .field("items", &self.items)
            .finish_non_exhaustive()
    }
}
