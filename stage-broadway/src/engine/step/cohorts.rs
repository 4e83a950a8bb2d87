//! The messages that are with `prepare`, and in no call of its hook.

use crate::{
    Failure,
    engine::{
        link::{Exit, Group, Held, Job, Next},
        order::KeyQueue,
    },
};
use foldhash::{HashMap, HashSet};
use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    sync::Arc,
};
use tokio::time::Instant;

/// Messages that are shown to the hook together.
pub(super) struct Cohort<T> {
    pub(super) held: Held<T>,
    pub(super) attempt: u32,
}

/// A cohort that waits for another try.
pub(super) struct DelayedCohort<T> {
    pub(super) cohort: Cohort<T>,
    pub(super) failure: Failure,
    pub(super) is_redelivery: bool,
}

/// Those that wait for a call, for another try, or for the earlier ones of their key to go on.
pub(super) struct Cohorts<T> {
    new: VecDeque<Job<T>>,
    due: VecDeque<Cohort<T>>,
    /// By due time, and the serial of the first message of their last call.
    delayed: BTreeMap<(Instant, u64), DelayedCohort<T>>,
    /// The messages in those two.
    awaiting_retry: usize,
    /// Cohorts that are due and new ones take turns.
    is_turn_of_due: bool,
    /// The serials of keyed messages: those behind another, and those that are the first of their key.
    keys: KeyQueue<u64>,
    first_of_key: HashSet<u64>,
    /// By serial, those that the hook is done with before their turn.
    early: HashMap<u64, Job<T>>,
    finished: Vec<Job<T>>,
    exit: Arc<dyn Exit<T>>,
}

impl<T> Cohorts<T> {
    pub(super) fn new(exit: Arc<dyn Exit<T>>) -> Self {
        Self {
            new: VecDeque::new(),
            due: VecDeque::new(),
            delayed: BTreeMap::new(),
            awaiting_retry: 0,
            is_turn_of_due: false,
            keys: KeyQueue::new(),
            first_of_key: HashSet::default(),
            early: HashMap::default(),
            finished: Vec::new(),
            exit,
        }
    }

    pub(super) fn has_new(&self) -> bool {
        !self.new.is_empty()
    }

    pub(super) fn awaiting_retry(&self) -> usize {
        self.awaiting_retry
    }

    pub(super) fn awaiting_key(&self) -> usize {
        self.early.len()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(&(due, _), _)| due)
    }

    pub(super) fn add(&mut self, jobs: Vec<Job<T>>) {
        for tag in jobs.iter().map(|job| job.tag).filter(|tag| tag.key().is_some()) {
            self.first_of_key.extend(self.keys.admit(tag.key(), tag.serial));
        }
        self.new.extend(jobs);
    }

    /// The next to call the hook on. A new one has up to this `size`.
    pub(super) fn next(&mut self, size: usize) -> Option<Cohort<T>> {
        self.is_turn_of_due = !self.is_turn_of_due || self.new.is_empty();
        if let Some(cohort) = self.due.pop_front_if(|_| self.is_turn_of_due) {
            self.awaiting_retry -= cohort.held.jobs.len();
            return Some(cohort);
        }
        let jobs = Vec::from_iter(self.new.drain(..size.min(self.new.len())));
        (!jobs.is_empty()).then(|| Cohort { held: Held::new(&self.exit, jobs), attempt: 0 })
    }

    /// Takes a cohort that is tried again as soon as it has a turn.
    pub(super) fn retry(&mut self, cohort: Cohort<T>) {
        self.awaiting_retry += cohort.held.jobs.len();
        self.due.push_back(cohort);
    }

    /// Those that are due together, and have the same `number`, become one cohort.
    pub(super) fn delay(&mut self, due: Instant, number: u64, mut delayed: DelayedCohort<T>) {
        self.awaiting_retry += delayed.cohort.held.jobs.len();
        match self.delayed.get_mut(&(due, number)) {
            Some(twin) => twin.cohort.held.jobs.append(&mut delayed.cohort.held.jobs),
            None => drop(self.delayed.insert((due, number), delayed)),
        }
    }

    pub(super) fn wake_due(&mut self, now: Instant) {
        let due = self.delayed.extract_if(..(now, u64::MAX), |_, _| true);
        self.due.extend(due.map(|(_, delayed)| delayed.cohort));
    }

    /// Takes out the delayed cohorts that `leave`.
    pub(super) fn take_delayed(
        &mut self,
        leaves: impl Fn(Instant, &DelayedCohort<T>) -> bool,
    ) -> Vec<DelayedCohort<T>> {
        let gone = self.delayed.extract_if(.., |&(due, _), delayed| leaves(due, delayed));
        gone.map(|(_, delayed)| delayed)
            .inspect(|it| self.awaiting_retry -= it.cohort.held.jobs.len())
            .collect()
    }

    /// Has those that await a retry go on without it, if they are `withdrawn`.
    pub(super) fn withdraw(&mut self, is_withdrawn: impl Fn(&Job<T>) -> bool) {
        let mut gone = Vec::new();
        let mut stays = |cohort: &mut Cohort<T>| {
            gone.extend(cohort.held.jobs.extract_if(.., |job| is_withdrawn(job)));
            !cohort.held.jobs.is_empty()
        };
        self.delayed.retain(|_, delayed| stays(&mut delayed.cohort));
        self.due.retain_mut(stays);
        self.awaiting_retry -= gone.len();
        gone.into_iter().for_each(|job| self.finish(job));
    }

    /// The hook is done with a message. It goes on after the earlier ones of its key.
    pub(super) fn finish(&mut self, job: Job<T>) {
        let Some(key) = job.tag.key() else { return self.finished.push(job) };
        if !self.first_of_key.remove(&job.tag.serial) {
            self.early.insert(job.tag.serial, job);
            return;
        }
        self.finished.push(job);
        while let Some(serial) = self.keys.release(key) {
            let Some(next) = self.early.remove(&serial) else {
                self.first_of_key.insert(serial);
                break;
            };
            self.finished.push(next);
        }
    }

    pub(super) fn finish_all(&mut self, mut held: Held<T>) {
        held.jobs.drain(..).for_each(|job| self.finish(job));
    }

    pub(super) fn pass_on(&mut self, next: &dyn Next<T, ()>) {
        if !self.finished.is_empty() {
            let jobs = mem::take(&mut self.finished);
            next.accept(&mut Group { outputs: vec![(); jobs.len()].into(), jobs });
        }
    }
}

impl<T> Drop for Cohorts<T> {
    fn drop(&mut self) {
        let early = self.early.drain().map(|(_, job)| job);
        self.exit.abandon(self.new.drain(..).chain(early).chain(self.finished.drain(..)).collect());
    }
}
