use crate::engine::{
    exit::{Exit, Held},
    job::{Group, Job, Next},
    wiring::Wiring,
};
use foldhash::HashMap;
use std::{
    collections::{VecDeque, hash_map::Entry},
    sync::Arc,
};

/// Messages that the `prepare` hook is done with. Each waits for the earlier ones of its key.
pub(super) struct Lines<T> {
    /// By key, the serials that have arrived and not gone on.
    serials: HashMap<u32, VecDeque<u64>>,
    early: HashMap<u64, Held<T>>,
    free: Held<T>,
    exit: Arc<dyn Exit<T>>,
}

impl<T> Lines<T> {
    pub(super) fn new(wiring: &Wiring<T>) -> Self {
        let ((serials, early), exit) = (Default::default(), wiring.exit.clone());
        Self { serials, early, free: Held::new(&exit, Vec::new()), exit }
    }

    pub(super) fn waiting(&self) -> usize {
        self.early.len()
    }

    pub(super) fn expect(&mut self, jobs: &[Job<T>]) {
        for (key, serial) in jobs.iter().filter_map(|job| Some((job.tag.key()?, job.tag.serial))) {
            self.serials.entry(key).or_default().push_back(serial);
        }
    }

    pub(super) fn add(&mut self, jobs: impl Iterator<Item = Job<T>>) {
        for job in jobs {
            let Some(Entry::Occupied(mut line)) = job.tag.key().map(|key| self.serials.entry(key))
            else {
                self.free.jobs.push(job);
                continue;
            };
            if line.get().front() != Some(&job.tag.serial) {
                self.early.insert(job.tag.serial, Held::new(&self.exit, vec![job]));
                continue;
            }
            self.free.jobs.push(job);
            line.get_mut().pop_front();
            while let Some(mut next) =
                line.get().front().and_then(|serial| self.early.remove(serial))
            {
                self.free.jobs.append(&mut next.jobs);
                line.get_mut().pop_front();
            }
            if line.get().is_empty() {
                line.remove();
            }
        }
    }

    pub(super) fn pass_on(&mut self, next: &dyn Next<T, ()>) {
        if !self.free.jobs.is_empty() {
            let jobs = std::mem::take(&mut self.free.jobs);
            next.accept(&mut Group { outputs: vec![(); jobs.len()], jobs });
        }
    }
}
