use crate::{
    Outcome,
    config::BatcherConfig,
    engine::{
        handler::BoxedHandler,
        link::{Eligibility, Halt, Job, can_go_back},
        meters::Histogram,
        policy::Site,
        wiring::Wiring,
    },
};
use foldhash::HashSet;
use parking_lot::Mutex;
use stage_core::{
    contain::{Contained, discard},
    host::Receipt,
};
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};
use tokio::sync::Semaphore;

/// What one batcher's batches share.
pub(super) struct BatchContext<T, U> {
    pub(super) handler: Contained<Box<dyn BoxedHandler<U>>>,
    pub(super) site: Arc<Site>,
    pub(super) config: BatcherConfig,
    pub(super) has_close_rule: bool,
    pub(super) duration: Histogram,
    /// Limits the calls of the failure handler.
    pub(super) failure_calls: Semaphore,
    /// Its circuit breaker was open when a stop could wait for that no longer.
    pub(super) was_open: AtomicBool,
    /// If it has order keys of its own: those of which a stop has released an item. The later items
    /// follow it, so that it is not written after them when it comes again.
    pub(super) released_keys: Option<Mutex<HashSet<u32>>>,
    pub(super) batches: AtomicU64,
    pub(super) wiring: Arc<Wiring<T>>,
}

impl<T, U> BatchContext<T, U> {
    /// False if each item whose lease is held may be handled.
    pub(super) fn has_exceptions(&self) -> bool {
        self.wiring.exit.has_exceptions()
            || self.wiring.stop.halts(Halt::All)
            || self.was_open.load(SeqCst)
            || self.released_keys.as_ref().is_some_and(|keys| !keys.lock().is_empty())
    }

    pub(super) fn released_keys(&self) -> Vec<u32> {
        self.released_keys.iter().flat_map(|keys| keys.lock().clone()).collect()
    }

    fn follows_released(&self, job: &Job<T>) -> bool {
        let (Some(keys), Some(key)) = (&self.released_keys, job.tag.batch_order_key()) else {
            return false;
        };
        keys.lock().contains(&key)
    }

    pub(super) fn may_suspend(&self) -> bool {
        self.wiring.carries_parts() && self.wiring.exit.has_exceptions()
    }

    pub(super) fn eligibility(&self, job: &Job<T>) -> Eligibility {
        let receipt = Receipt::of(&job.message);
        match self.wiring.stop.halts(Halt::All)
            || (self.was_open.load(SeqCst) || self.follows_released(job)) && can_go_back(receipt)
        {
            true => Eligibility::Withdrawn,
            false => self.wiring.exit.eligibility(receipt, job.tag),
        }
    }

    /// Moves the messages that are withdrawn to those that are `released`, and drops their items.
    pub(super) fn withdraw<V>(
        &self,
        jobs: &mut Vec<Job<T>>,
        items: &mut Vec<V>,
        released: &mut Vec<(Job<T>, Outcome)>,
    ) {
        let stays =
            Vec::from_iter(jobs.iter().map(|job| self.eligibility(job) != Eligibility::Withdrawn));
        released.extend(extract_others(jobs, &stays).map(|job| (job, Outcome::Released)));
        extract_others(items, &stays).for_each(discard);
    }

    /// Gives their number.
    pub(super) fn conclude(&self, mut jobs: Vec<(Job<T>, Outcome)>) -> usize {
        let count = jobs.len();
        if count > 0 {
            if let Some(keys) =
                self.released_keys.as_ref().filter(|_| self.wiring.stop.is_requested())
            {
                let gone = jobs
                    .iter()
                    .filter(|(job, outcome)| Receipt::of(&job.message).goes_back(outcome));
                keys.lock().extend(gone.filter_map(|(job, _)| job.tag.batch_order_key()));
            }
            jobs.sort_by_key(|(job, _)| job.tag.serial);
            self.wiring.exit.conclude(jobs);
        }
        count
    }

    pub(super) fn next_number(&self) -> u64 {
        self.batches.fetch_add(1, SeqCst)
    }
}

/// Takes out the values whose place does not say that they stay.
pub(super) fn extract_others<'a, V>(
    all: &'a mut Vec<V>,
    stays: &'a [bool],
) -> impl Iterator<Item = V> {
    let mut stays = stays.iter();
    all.extract_if(.., move |_| stays.next() == Some(&false))
}
