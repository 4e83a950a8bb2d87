use crate::{Action, Failure, contained::ContainedVec};
use serde::Serialize;
use stage_core::host::Locator;
use std::{any::Any, fmt, mem, ops::Deref, slice, sync::Arc};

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

/// Outputs of the last step, handled together. It dereferences to a slice, and is never empty
/// when the handler gets it.
///
/// Each item stands for the message that it came from, so items can be changed but not reordered.
/// To own them, call [`take_items`](Self::take_items).
pub struct Batch<U> {
    pub(crate) items: ContainedVec<U>,
    /// How many items it had when this try began.
    pub(crate) size: usize,
    /// By index, unless it was made for a test.
    pub(crate) locators: Vec<Locator>,
    /// By index. It may be empty if no message is a redelivery.
    pub(crate) deliveries: Vec<u32>,
    pub(crate) overrides: Vec<(usize, Override)>,
    /// By index. Empty until an item fails.
    pub(crate) failures: Vec<Option<Failure>>,
    pub(crate) batcher: Arc<str>,
    pub(crate) key: Option<BatchKey>,
    pub(crate) trigger: Trigger,
    pub(crate) attempt: u32,
}

/// A change to what the source of one item is told.
pub(crate) enum Override {
    OnSuccess(Action),
    OnFailure(Action),
}

impl<U> Batch<U> {
    /// A batch for a test of a handler by itself.
    ///
    /// ```
    /// use stage_broadway::{Batch, Failure};
    ///
    /// fn book(amounts: &mut Batch<i64>) -> Result<(), Failure> {
    ///     let results = Vec::from_iter(amounts.iter().map(|&it| u64::try_from(it).map(drop)));
    ///     amounts.apply(results)
    /// }
    ///
    /// let mut batch = Batch::new([40, -3]);
    /// assert!(book(&mut batch).is_ok());
    /// assert!(batch.failure(0).is_none() && batch.failure(1).is_some());
    /// ```
    pub fn new(items: impl IntoIterator<Item = U>) -> Self {
        let batch = Self::of(items.into_iter().collect(), "test".into(), None, Trigger::Flush);
        Self { size: batch.len(), attempt: 1, ..batch }
    }

    /// The same batch with this [`key`](Self::key), for such a test.
    #[must_use]
    pub fn with_key(self, key: impl Any + Send + Sync) -> Self {
        Self { key: Some(Arc::new(key)), ..self }
    }

    /// One that has not been tried.
    pub(crate) fn of(
        items: ContainedVec<U>,
        batcher: Arc<str>,
        key: Option<BatchKey>,
        trigger: Trigger,
    ) -> Self {
        let (size, locators, deliveries, overrides, failures, attempt) = Default::default();
        Self {
            items,
            size,
            locators,
            deliveries,
            overrides,
            failures,
            batcher,
            key,
            trigger,
            attempt,
        }
    }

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

    /// Which try this is for each of its items, counted from 1. A later try holds only the items
    /// that failed, and the later ones of their order keys.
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
        self.failures.resize(self.size, None);
        self.failures[index] = Some(reason.into());
    }

    /// What the item at `index` has been [failed](Self::fail) with in this call.
    pub fn failure(&self, index: usize) -> Option<&Failure> {
        self.failures.get(index)?.as_ref()
    }

    /// Takes a result for each item, in their order, and [fails](Self::fail) those that have failed.
    ///
    /// It gives an error, which fails the whole batch, unless there is one result for each item.
    pub fn apply<E: Into<Failure>>(
        &mut self,
        results: impl IntoIterator<Item = Result<(), E>>,
    ) -> Result<(), Failure> {
        let results = Vec::from_iter(results);
        if results.len() != self.size {
            let (given, size) = (results.len(), self.size);
            return Err(format!("there are {given} results for a batch of {size} items").into());
        }
        for (index, result) in results.into_iter().enumerate() {
            result.unwrap_or_else(|reason| self.fail(index, reason));
        }
        Ok(())
    }

    /// Whether the source has delivered the message of the item at `index` before.
    ///
    /// # Panics
    ///
    /// If there is no such item.
    #[track_caller]
    pub fn is_redelivered(&self, index: usize) -> bool {
        self.deliveries(index) > 1
    }

    /// Gives [`Message::deliveries`](crate::Message::deliveries) for the item at `index`.
    ///
    /// # Panics
    ///
    /// If there is no such item.
    #[track_caller]
    pub fn deliveries(&self, index: usize) -> u32 {
        self.deliveries.get(self.checked(index)).copied().unwrap_or(1)
    }

    /// Gives [`Message::origin`](crate::Message::origin) for the item at `index`.
    ///
    /// # Panics
    ///
    /// If there is no such item.
    #[track_caller]
    pub fn origin(&self, index: usize) -> Option<String> {
        self.locators.get(self.checked(index))?.origin()
    }

    /// Does [`Message::on_success`](crate::Message::on_success) for the item at `index`.
    ///
    /// # Panics
    ///
    /// If there is no such item.
    #[track_caller]
    pub fn on_success(&mut self, index: usize, action: Action) {
        self.overrides.push((self.checked(index), Override::OnSuccess(action)));
    }

    /// Does [`Message::on_failure`](crate::Message::on_failure) for the item at `index`.
    ///
    /// # Panics
    ///
    /// If there is no such item.
    #[track_caller]
    pub fn on_failure(&mut self, index: usize, action: Action) {
        self.overrides.push((self.checked(index), Override::OnFailure(action)));
    }

    #[track_caller]
    fn checked(&self, index: usize) -> usize {
        assert!(index < self.size, "there is no item {index} in a batch of {}", self.size);
        index
    }

    /// Moves the items out, for a client that wants to own them. They keep their indices for
    /// [`fail`](Self::fail) and the like.
    ///
    /// The batcher cannot try items again that it no longer has. So unless they are
    /// [put back](Self::put_back), those that fail are not retried or searched. Their messages begin
    /// at the first step again, if they have a source.
    ///
    /// ```
    /// use stage_broadway::{Batch, Batcher};
    ///
    /// struct Row;
    /// async fn insert(rows: Vec<Row>) -> std::io::Result<()> { Ok(()) }
    ///
    /// let store = Batcher::new("store", async |batch: &mut Batch<Row>| {
    ///     Ok(insert(batch.take_items()).await?)
    /// });
    /// ```
    pub fn take_items(&mut self) -> Vec<U> {
        mem::take(&mut *self.items)
    }

    /// Returns the items that were taken, in the same order, so that they can be tried again.
    ///
    /// # Panics
    ///
    /// If there are more or fewer of them.
    #[track_caller]
    pub fn put_back(&mut self, items: Vec<U>) {
        let (size, count) = (self.size, items.len());
        assert!(count == size, "{count} items were put back into a batch of {size}");
        self.items = items.into();
    }

    /// Moves the contents out, into a batch that is otherwise the same.
    pub(crate) fn take(&mut self) -> Self {
        Self {
            items: mem::take(&mut self.items),
            locators: mem::take(&mut self.locators),
            deliveries: mem::take(&mut self.deliveries),
            overrides: mem::take(&mut self.overrides),
            failures: mem::take(&mut self.failures),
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
            .field("items", &*self.items)
            .finish_non_exhaustive()
    }
}
