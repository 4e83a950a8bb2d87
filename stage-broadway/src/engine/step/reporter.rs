//! How what a worker has done leaves the step.

use super::{
    context::StepContext,
    item::Item,
    report::{Turn, WorkerReport},
    run::{Run, SharedRun},
};
use crate::{
    Message, Outcome,
    engine::{
        handler::Handler,
        link::{Group, Job, by_source},
        room::Leaving,
        wiring::Wiring,
    },
};
use std::{task::Waker, time::Instant};

type Groups<I, U> = Vec<Group<<I as Item>::Source, <I as Item>::Output<U>>>;

/// Passes a worker's messages on, and then reports to the queue and the budget.
pub(super) struct Reporter<'a, I: Item, H: Handler<Message<I::Data>>> {
    step: &'a StepContext<I, H>,
    pub(super) report: WorkerReport<I, H::Output>,
    /// Empty buffers, for the messages of a run on their way to the step's output.
    ended: Run<I, H::Output>,
    groups: Groups<I, H::Output>,
    complete: Vec<Job<I::Source>>,
    /// What the budget has yet to hear of.
    leaving: Vec<Leaving>,
}

impl<'a, I: Item, H: Handler<Message<I::Data>>> Reporter<'a, I, H> {
    pub(super) fn new(step: &'a StepContext<I, H>, id: usize, waker: Waker) -> Self {
        Self {
            step,
            report: WorkerReport::new(id, waker),
            ended: Run::default(),
            groups: step.output.targets().iter().map(|_| Group::default()).collect(),
            complete: Vec::new(),
            leaving: Vec::new(),
        }
    }

    /// Takes a message that has not succeeded to its settler, with those that it recalls here.
    pub(super) fn conclude(&mut self, job: Job<I::Source>, outcome: Outcome) {
        let (Wiring { exit, order, .. }, counts) = (&*self.step.wiring, &mut self.report.counts);
        let (key, has_failed) =
            (job.tag.key(), outcome.failure().is_some_and(|it| !it.is_snooze()));
        *if has_failed { &mut counts.failed } else { &mut counts.released } += 1;
        self.leaving.extend(self.step.leaving((job.tag.source, 1), false));
        exit.conclude(vec![(job, outcome)]);
        let recalls = key.filter(|_| order.has_recalls());
        let behind = recalls.map_or(Vec::new(), |key| self.step.queue.withdraw(key));
        counts.released += behind.len() as u64;
        for tag in behind.iter().map(Item::tag) {
            self.step.skip(tag);
            self.leaving.extend(self.step.leaving((tag.source, 1), false));
        }
        if !behind.is_empty() {
            exit.conclude(
                behind.into_iter().map(|item| (item.into_job(), Outcome::Released)).collect(),
            );
        }
        self.report.keys.extend(key);
    }

    /// Takes the place of the shared run, for a message that has waited and so is alone.
    #[inline]
    pub(super) fn ended(&mut self) -> &mut Run<I, H::Output> {
        &mut self.ended
    }

    /// Ends the run. The worker stays busy, with a message that has to wait.
    pub(super) fn hand_in(&mut self) {
        self.end_run(|step, report| step.queue.hand_in(report));
    }

    /// Ends the run, and the worker's turn.
    #[inline]
    pub(super) fn finish(&mut self, may_rest: bool) -> Turn {
        self.end_run(|step, report| step.queue.finish(report, may_rest))
    }

    /// Ends the run, and lends the thread to the nodes that this wakes. False if the worker must
    /// yield.
    #[inline]
    pub(super) fn finish_and_lend(&mut self, now: Instant) -> bool {
        let scheduler = &self.step.wiring.scheduler;
        scheduler
            .lend_thread(|| self.end_run(|step, report| step.queue.finish_and_lend(report, now)))
    }

    /// Ends the run of a worker that is blocked, but for the message in its handler.
    pub(super) fn take_over(&mut self, run: &SharedRun<I, H::Output>) {
        self.pass_on(Some(run));
        self.tell(|step, report| step.queue.hand_in(report));
    }

    /// The next node gets the finished messages before the queue unlocks their keys.
    #[inline]
    fn end_run<R>(
        &mut self,
        tell_queue: impl FnOnce(&StepContext<I, H>, &mut WorkerReport<I, H::Output>) -> R,
    ) -> R {
        self.pass_on(None);
        self.tell(tell_queue)
    }

    #[inline]
    fn tell<R>(
        &mut self,
        tell_queue: impl FnOnce(&StepContext<I, H>, &mut WorkerReport<I, H::Output>) -> R,
    ) -> R {
        let counts = self.report.counts;
        let result = tell_queue(self.step, &mut self.report);
        self.step.count(counts);
        if !self.leaving.is_empty() {
            self.step.wiring.budget.leave_steps(self.leaving.drain(..));
        }
        result
    }

    /// Of its own run, unless it is given another.
    fn pass_on(&mut self, run: Option<&SharedRun<I, H::Output>>) {
        let Self { step, report, ended, groups, complete, leaving } = self;

        let _passing = ended.items().is_empty().then(|| run.unwrap_or(&report.run).take(ended));
        report.unstarted = ended.sort(groups, complete);
        let keyed = step.wiring.order.is_in_use();
        for jobs in groups.iter_mut().map(|group| &mut group.jobs).chain([&mut *complete]) {
            report.counts.succeeded += jobs.len() as u64;
            step.wiring.policy.count_successes(&step.site, report.epoch, jobs.len());
            step.wiring.policy.close_cases(&step.site, jobs);
            if step.leaving((0, 0), step.output.is_step()).is_some() {
                leaving.extend(
                    by_source(jobs).filter_map(|it| step.leaving(it, step.output.is_step())),
                );
            }
            if keyed {
                report.keys.extend(jobs.iter().filter_map(|job| job.tag.key()));
            }
        }
        for (target, group) in step.output.targets().iter().zip(groups) {
            if !group.jobs.is_empty() {
                target.accept(group);
            }
        }
        if !complete.is_empty() {
            step.wiring.exit.succeed(complete);
        }
    }
}
