use crate::{Failure, Retry, engine::link::Tag, retry::Classifier};
use parking_lot::Mutex;
use slab::Slab;
use stage_core::host::{Locator, catch_sync};
use std::{
    sync::{
        Arc,
        atomic::{
            AtomicI64, AtomicU64, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};
use tokio::time::Instant;

/// With more messages than this failing beside one, the trouble is not taken to be its own.
pub(super) const FEW: usize = 10;

/// The most bytes of an error's text that are kept and shown.
const LONGEST_ERROR: usize = 2000;

/// The bounds of a site's balance, so that it tells of the recent past alone.
const MOST_CREDIT: i64 = 20;
const MOST_DEBT: i64 = 100;

/// Counts the messages that have begun to fail at a site. A call notes it when it begins, since only
/// a success that began after a failure shows that the service has outlived that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u64);

/// A place where messages fail: a step, a batcher, `prepare`, or the join of parts.
pub(crate) struct Site {
    name: Arc<str>,
    is_batcher: bool,
    retry: Retry,
    classifier: Classifier,
    epoch: AtomicU64,
    /// The latest epoch in which a call has begun that has succeeded.
    succeeded: AtomicU64,
    /// How many messages are failing here.
    failing: AtomicUsize,
    failures_in_a_row: AtomicU64,
    /// Dead letters less successes.
    balance: AtomicI64,
    last_error: Mutex<Option<String>>,
    calls: Mutex<Slab<WatchedCall>>,
}

/// A call of the user's code that has had to wait.
#[derive(Clone, Copy)]
pub(crate) struct WatchedCall {
    /// What is called, in the words of health.
    pub(super) what: &'static str,
    pub(super) began: Instant,
    pub(super) locator: Locator,
    pub(super) tag: Tag,
}

/// Dropped when a watched call ends.
pub(crate) struct Watch<'a>(&'a Site, usize);

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.calls.lock().remove(self.1);
    }
}

impl Site {
    pub(super) fn new(
        name: Arc<str>,
        is_batcher: bool,
        retry: Retry,
        classifier: Classifier,
    ) -> Self {
        Self {
            name,
            is_batcher,
            retry,
            classifier,
            epoch: 0.into(),
            succeeded: 0.into(),
            failing: 0.into(),
            failures_in_a_row: 0.into(),
            balance: 0.into(),
            last_error: Mutex::default(),
            calls: Mutex::default(),
        }
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Marks a failure as one of this site.
    pub(crate) fn label(&self, failure: Failure) -> Failure {
        match self.is_batcher {
            true => failure.in_batcher(self.name.clone()),
            false => failure.in_step(self.name.clone()),
        }
    }

    /// Classifies and labels what a call has failed with, and notes it as the last error.
    pub(crate) fn classify(&self, failure: Failure) -> Failure {
        let failure = self.label(self.classifier.apply(failure));
        self.note_error(&failure);
        failure
    }

    pub(crate) fn note_error(&self, failure: &Failure) {
        if !failure.is_snooze() {
            let text = describe(failure);
            *self.last_error.lock() = Some(text);
        }
    }

    pub(crate) fn last_error(&self) -> Option<String> {
        self.last_error.lock().clone()
    }

    /// The wait before the site's own try after `attempt`, if there is to be one.
    pub(crate) fn retry_delay(&self, attempt: u32, failure: &Failure) -> Option<Duration> {
        self.retry.delay(attempt, failure)
    }

    /// Whether a group that has failed as a whole is searched now. Its handler must be safe to repeat,
    /// which it is if the site retries or the source redelivers.
    ///
    /// A first retry repeats the whole group, as most failures pass by themselves.
    pub(crate) fn searches(&self, attempt: u32, failure: &Failure, has_source: bool) -> bool {
        (has_source || self.retry.attempts > 1)
            && super::search::is_searchable(failure)
            && (attempt > 1 || self.retry_delay(attempt, failure).is_none())
    }

    /// For a call that begins now.
    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(SeqCst))
    }

    /// So many messages have succeeded, in calls that `began` then. True if that is news about a
    /// failure.
    #[inline]
    pub(super) fn count_successes(&self, began: Epoch, count: usize) -> bool {
        if self.failures_in_a_row.load(Relaxed) > 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
        // A group's successes are counted before its dead letters, so they all stay in credit.
        let least = -MOST_CREDIT.max(count as i64);
        if self.balance.load(Relaxed) > least {
            self.balance.update(Relaxed, Relaxed, |it| (it - count as i64).max(least));
        }
        self.succeeded.load(Relaxed) < began.0
            && self.succeeded.fetch_max(began.0, SeqCst) < began.0
    }

    /// Gives how many have now failed in a row.
    pub(super) fn count_failure(&self) -> u64 {
        self.failures_in_a_row.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn count_dead_letter(&self) {
        self.balance.update(Relaxed, Relaxed, |it| (it + 1).min(MOST_DEBT));
    }

    /// Whether most of its latest messages have become dead letters.
    pub(super) fn is_mostly_dead_letters(&self) -> bool {
        self.balance.load(Relaxed) >= FEW as i64
    }

    /// A message begins to fail here. Gives the epoch from which on a success speaks against it.
    pub(super) fn add_failing(&self) -> Epoch {
        self.failing.fetch_add(1, SeqCst);
        Epoch(self.epoch.fetch_add(1, SeqCst) + 1)
    }

    pub(super) fn remove_failing(&self) {
        self.failing.fetch_sub(1, SeqCst);
    }

    #[inline]
    pub(super) fn failing(&self) -> usize {
        self.failing.load(Relaxed)
    }

    pub(super) fn has_succeeded_since(&self, epoch: Epoch) -> bool {
        self.succeeded.load(SeqCst) >= epoch.0
    }

    /// Whether few others fail beside one that does.
    pub(super) fn has_few_failing(&self) -> bool {
        self.failing() <= FEW + 1
    }

    /// Whether a message has begun to fail since the last success, as when an outage has begun.
    pub(super) fn is_in_doubt(&self) -> bool {
        !self.has_succeeded_since(self.epoch())
    }

    /// Whether many messages have begun to fail since the last success.
    pub(super) fn is_in_outage(&self) -> bool {
        let unanswered = self.epoch().0.saturating_sub(self.succeeded.load(SeqCst));
        self.failing() > FEW && unanswered > FEW as u64
    }

    /// Has health know of a call for this message, until the result is dropped.
    pub(crate) fn watch(
        &self,
        what: &'static str,
        locator: Locator,
        tag: Tag,
        began: Instant,
    ) -> Watch<'_> {
        Watch(self, self.calls.lock().insert(WatchedCall { what, began, locator, tag }))
    }

    pub(super) fn calls(&self) -> Vec<WatchedCall> {
        self.calls.lock().iter().map(|(_, &call)| call).collect()
    }
}

/// A failure's text, cut to [`LONGEST_ERROR`]. The user's `Display` may panic.
pub(super) fn describe(failure: &Failure) -> String {
    let mut text = catch_sync(|| failure.to_string()).unwrap_or_else(|panic| panic.to_string());
    if text.len() > LONGEST_ERROR {
        text.truncate(text.floor_char_boundary(LONGEST_ERROR));
        text.push('…');
    }
    text
}
