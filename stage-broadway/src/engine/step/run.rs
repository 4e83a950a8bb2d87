use super::item::Item;
use crate::{
    contained::ContainedVec,
    engine::link::{Group, Job, Route, SwapLock},
};
use parking_lot::{Mutex, MutexGuard};
use std::{mem, ops::DerefMut, sync::Arc};

/// A run is not a claim. All of it but the message in the handler is here, where an idle worker can
/// take it if that handler blocks.
pub(super) struct SharedRun<I, U> {
    run: SwapLock<Run<I, U>>,
    /// Held while finished messages are passed on, so that they keep their order if a run is stolen.
    passing: Mutex<()>,
}

impl<I, U> SharedRun<I, U> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { run: SwapLock::new(Run::default()), passing: Mutex::new(()) })
    }

    #[inline(always)]
    pub(super) fn lock(&self) -> impl DerefMut<Target = Run<I, U>> {
        self.run.lock()
    }

    /// Swaps the run for an `empty` one. Nobody else can until the guard is dropped.
    #[inline]
    pub(super) fn take(&self, empty: &mut Run<I, U>) -> MutexGuard<'_, ()> {
        let passing = self.passing.lock();
        mem::swap(&mut *self.run.lock(), empty);
        passing
    }
}

/// The messages that a worker handles one after the other, without going back to the queue.
pub(super) struct Run<I, U> {
    /// Those that have succeeded, and behind them those that have not started.
    items: Vec<I>,
    finished: usize,
    /// The outputs of the finished ones that have a target.
    outputs: ContainedVec<U>,
    /// The places of those that do not take the usual route, and the routes that they take.
    detours: Vec<(usize, Route)>,
}

impl<I, U> Default for Run<I, U> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            finished: 0,
            outputs: ContainedVec::default(),
            detours: Vec::new(),
        }
    }
}

impl<I: Item, U: Send + 'static> Run<I, U> {
    /// All its messages. A new run's are put here, but for the first.
    #[inline]
    pub(super) fn items(&mut self) -> &mut Vec<I> {
        &mut self.items
    }

    /// Notes the output and the route of the message that finishes next.
    #[inline(always)]
    pub(super) fn add_output(&mut self, output: Option<U>, route: Route, usual: Route) {
        if let Some(output) = output {
            self.outputs.push(output);
        }
        if route != usual {
            self.detours.push((self.finished, route));
        }
    }

    /// Takes `current` as finished, and leaves the next message in its place. False if there is no
    /// next, and nothing has changed.
    #[inline(always)]
    pub(super) fn advance(&mut self, current: &mut I) -> bool {
        let Some(next) = self.items.get_mut(self.finished) else { return false };
        mem::swap(current, next);
        self.finished += 1;
        true
    }

    /// Takes the last message to finish.
    #[inline]
    pub(super) fn finish(&mut self, item: I) {
        self.put_back(item);
        self.finished += 1;
    }

    /// Takes a message that has not started after all.
    #[inline]
    pub(super) fn put_back(&mut self, item: I) {
        self.items.insert(self.finished, item);
    }

    /// Drops the outputs, and gives all the messages.
    pub(super) fn abandon(mut self) -> Vec<Job<I::Source>> {
        self.items.drain(..).map(I::into_job).collect()
    }

    /// Sorts the finished messages into `groups`, by target, and into `complete`. Gives the others.
    #[inline]
    pub(super) fn sort(
        &mut self,
        groups: &mut [Group<I::Source, I::Output<U>>],
        complete: &mut Vec<Job<I::Source>>,
    ) -> Vec<I> {
        let finished = mem::take(&mut self.finished);
        let unstarted = match finished < self.items.len() {
            true => Vec::from_iter(self.items.drain(finished..)),
            false => Vec::new(),
        };
        let usual = (!groups.is_empty()).then_some(0);
        match groups.first_mut() {
            _ if !self.detours.is_empty() => {
                let (mut outputs, mut detours) =
                    (self.outputs.drain(..), self.detours.drain(..).peekable());
                for (place, item) in self.items.drain(..).enumerate() {
                    match detours.next_if(|detour| detour.0 == place).map_or(usual, |it| it.1) {
                        None => complete.push(item.into_job()),
                        Some(target) => {
                            let output = outputs.next().expect("each with a target has an output");
                            item.pass(output, &mut groups[target]);
                        }
                    }
                }
            }
            Some(group) => I::pass_all(&mut self.items, &mut self.outputs, group),
            None => I::into_jobs(&mut self.items, complete),
        }
        unstarted
    }
}
