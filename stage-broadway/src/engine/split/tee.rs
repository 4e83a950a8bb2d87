use super::join::PartCounter;
use crate::{
    Outcome,
    engine::link::{Exit, Filter, Group, Job, Next},
};
use stage_core::{
    contain::discard,
    host::{Receipt, catch_sync},
};
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// Gives a batcher a copy of each output that it accepts, and sends the output on.
pub(crate) struct Tee<U> {
    pub(crate) when: Option<Filter<U>>,
    pub(crate) batcher: Arc<dyn Next<(), U>>,
    pub(crate) next: Arc<dyn Next<(), U>>,
    pub(crate) counter: Arc<dyn PartCounter>,
    pub(crate) exit: Arc<dyn Exit<()>>,
    pub(crate) level: usize,
    /// What goes on is numbered afresh, so that the next reorder sees no gaps from before here.
    pub(crate) serial: AtomicU64,
}

impl<U: Clone + Send> Next<(), U> for Tee<U> {
    fn accept(&self, group: &mut Group<(), U>) {
        let (mut copies, mut failed, mut place) = (Group::default(), Vec::new(), 0);
        while let Some(output) = group.outputs.get(place) {
            let accepts = || self.when.as_ref().is_none_or(|when| when(output));
            match catch_sync(|| accepts().then(|| output.clone())) {
                Ok(copy) => {
                    let Job { message, tag } = &group.jobs[place];
                    let job = || Job { message: Receipt::of(message).part().attach(()), tag: *tag };
                    if let Some(copy) = copy {
                        copies.push(job(), copy);
                    }
                    place += 1;
                }
                Err(panic) => {
                    discard(group.outputs.remove(place));
                    failed.push((group.jobs.remove(place), Outcome::Failed(panic)));
                }
            }
        }
        let first = self.serial.fetch_add(group.jobs.len() as u64, Relaxed);
        group.jobs.iter_mut().zip(first..).for_each(|(job, serial)| job.tag.serial = serial);

        if !failed.is_empty() {
            self.exit.conclude(failed);
        }
        if !copies.jobs.is_empty() {
            self.counter.add(self.level, &copies.jobs);
            self.batcher.accept(&mut copies);
        }
        if !group.jobs.is_empty() {
            self.next.accept(group);
        }
    }

    fn close(&self) {
        self.batcher.close();
        self.next.close();
    }
}
