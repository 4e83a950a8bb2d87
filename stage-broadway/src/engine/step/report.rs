//! How what a worker has done leaves the step.

use super::{
    handler::RunProcessor,
    item::Item,
    queue::Turn,
    run::{Run, SharedRun},
    schedule::Wait,
    task::Step,
};
use crate::{
    Outcome,
    engine::{
        intake::Leaving,
        job::{Group, Job, by_source},
        policy::Epoch,
        regulator::Permit,
        wiring::Wiring,
    },
};
use std::{
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

/// A worker as its step's queue sees it: who it is, its run, and what it has to tell.
pub(super) struct Report<I, U> {
    pub(super) id: usize,
    pub(super) waker: Waker,
    pub(super) run: Arc<SharedRun<I, U>>,
    /// The stuck run that it is to end in place of its own.
    pub(super) stolen: Option<Arc<SharedRun<I, U>>>,
    /// It has come back from polling other parts.
    pub(super) was_inline: bool,
    /// It has yielded to wake another thread, and not had a run since.
    pub(super) has_roused: bool,
    /// So many others were busy when its run began that they may finish in a wave.
    pub(super) is_one_of_many: bool,
    pub(super) counts: Counts,
    /// The keys of the messages that have left the step.
    pub(super) keys: Vec<u32>,
    pub(super) unstarted: Vec<I>,
    /// A message that keeps its key, and waits.
    pub(super) waits: Option<(I, Wait)>,
    /// How the circuit breaker has let its run through, and when that began.
    pub(super) permit: Permit,
    pub(super) epoch: Epoch,
    /// How long its last handler took, if that waited.
    pub(super) latency: Duration,
    /// How many messages would have fit the time of its last run.
    pub(super) fits: Option<usize>,
}

/// How the messages that have left a step did, and its retries.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) succeeded: u64,
    pub(super) failed: u64,
    pub(super) released: u64,
    pub(super) retried: u64,
}

type Groups<I, U> = Vec<Group<<I as Item>::Source, <I as Item>::Output<U>>>;

/// Passes a worker's messages on, and then reports to the queue and the budget.
pub(super) struct Reporter<'a, I: Item, H: RunProcessor<I::Data>> {
    step: &'a Step<I, H>,
    pub(super) report: Report<I, H::Output>,
    /// Empty buffers, for the messages of a run on their way to the step's output.
    ended: Run<I, H::Output>,
    groups: Groups<I, H::Output>,
    complete: Vec<Job<I::Source>>,
    /// What the budget has yet to hear of.
    leaving: Vec<Leaving>,
}

impl<'a, I: Item, H: RunProcessor<I::Data>> Reporter<'a, I, H> {
    pub(super) fn new(step: &'a Step<I, H>, id: usize, waker: Waker) -> Self {
        let report = Report {
            id,
            waker,
            run: SharedRun::new(),
            stolen: None,
            was_inline: false,
            has_roused: false,
            is_one_of_many: false,
            counts: Counts::default(),
            keys: Vec::new(),
            unstarted: Vec::new(),
            waits: None,
            fits: None,
            permit: Permit::default(),
            epoch: Epoch::default(),
            latency: Duration::ZERO,
        };
        Self {
            step,
            report,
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

    /// Ends the run, and polls the parts that this wakes. False if some are left to tokio.
    #[inline]
    pub(super) fn finish_inline(&mut self, now: Instant) -> bool {
        let inline = &self.step.wiring.inline;
        inline.run(|| self.end_run(|step, report| step.queue.finish_inline(report, now)))
    }

    /// The next part gets the finished messages before the queue unlocks their keys.
    #[inline]
    fn end_run<R>(
        &mut self,
        tell_queue: impl FnOnce(&Step<I, H>, &mut Report<I, H::Output>) -> R,
    ) -> R {
        self.pass_on();
        let counts = self.report.counts;
        let result = tell_queue(self.step, &mut self.report);
        self.step.count(counts);
        if !self.leaving.is_empty() {
            self.step.wiring.budget.leave_steps(self.leaving.drain(..));
        }
        result
    }

    fn pass_on(&mut self) {
        let Self { step, report, ended, groups, complete, leaving } = self;
        let stolen = report.stolen.take();
        let shared = stolen.as_ref().unwrap_or(&report.run);
        let _passing = ended.items().is_empty().then(|| shared.take(ended));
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
