use super::cohorts::{Cohort, Cohorts, DelayedCohort};
use crate::{
    Failure, Message, Outcome,
    config::{Config, Regulation, StepConfig},
    engine::{
        link::{
            Alarm, Concluded, Eligibility, Group, Halt, Held, Inbox, Job, Next, Phase, Receiver,
            Reviews, Tag, can_go_back,
        },
        node::{Node, Snapshot, Started},
        policy::{
            Call, FAILURE_CALLS, Failed, Fate, Finding, Gate, Permit, Regulator, Search, Site,
            Verdict,
        },
        wiring::Wiring,
    },
    retry::Classifier,
};
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use stage_core::{
    contain::Contained,
    host::{Receipt, after},
    isolate,
};
use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};
use tokio::{sync::Semaphore, task::JoinSet, time::Instant};
use tracing::Instrument;

pub(crate) type PrepareHook<T> =
    Box<dyn for<'a> Fn(&'a mut [Message<T>]) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync>;

/// What the stats of the first step show of `prepare`.
struct Prepared {
    site: Arc<Site>,
    circuit_open: AtomicBool,
    awaiting_retry: AtomicUsize,
    awaiting_key: AtomicUsize,
}

impl Node for Prepared {
    fn report(&self, snapshot: &mut Snapshot) {
        let stats = &mut snapshot.steps[0];
        stats.circuit_open |= self.circuit_open.load(Relaxed);
        stats.awaiting_retry += self.awaiting_retry.load(Relaxed);
        stats.awaiting_key += self.awaiting_key.load(Relaxed);
        stats.last_error = stats.last_error.take().or_else(|| self.site.last_error());
    }
}

/// Puts the `prepare` hook in front of the first step, whose settings it runs under. It has a
/// circuit breaker of its own, since it may call another service.
pub(crate) fn prepare<T: Send + 'static>(
    hook: PrepareHook<T>,
    (pipeline, classifier): (&Config, Classifier),
    next: Arc<dyn Next<T, ()>>,
    wiring: Arc<Wiring<T>>,
    tasks: &mut JoinSet<()>,
) -> Started<T, ()> {
    let (inbox, span) = (Arc::new(Inbox::new(&wiring.exit)), wiring.span.clone());
    let (config, scheduler) = (pipeline.steps[0].clone(), wiring.scheduler.clone());
    let site = wiring.policy.add_step(&config.name, &config.retry, classifier);
    let regulation = Regulation { adaptive: None, ..config.regulation };
    let meters = wiring.meters.with("step", "prepare");
    let regulator = Regulator::new((&pipeline.name, &site), 1, regulation, &meters);
    let (circuit_open, awaiting_retry, awaiting_key) = Default::default();
    let shared = Arc::new(Prepared { site, circuit_open, awaiting_retry, awaiting_key });
    let task = Prepare {
        hook: Contained::new(hook),
        inbox: Receiver(inbox.clone()),
        failure_calls: Semaphore::new(FAILURE_CALLS),
        shared: shared.clone(),
        config,
        next,
        wiring,
    };
    tasks.spawn(scheduler.task(async move { task.run(regulator).await }.instrument(span)));
    Started { input: inbox, node: shared }
}

struct Prepare<T> {
    hook: Contained<PrepareHook<T>>,
    inbox: Receiver<T, ()>,
    failure_calls: Semaphore,
    shared: Arc<Prepared>,
    config: StepConfig,

    next: Arc<dyn Next<T, ()>>,
    wiring: Arc<Wiring<T>>,
}

/// A cohort after a try, with a finding for each message unless all have succeeded.
struct TriedCohort<T> {
    cohort: Cohort<T>,
    permit: Permit,
    findings: Vec<Finding>,
}

impl<T: 'static> Prepare<T> {
    /// Runs the hook on up to `concurrency` cohorts at once. A message goes on when the hook is done
    /// with it, and the earlier ones of its key have gone on.
    async fn run(&self, mut regulator: Regulator) {
        let (wiring, quota) = (&*self.wiring, &self.wiring.congestion.quotas()[0]);
        let mut cohorts = Cohorts::new(wiring.exit.clone());
        let (mut calls, mut failing) = (FuturesUnordered::new(), FuturesUnordered::new());
        let (mut alarm, mut reviews) = (Alarm::default(), Reviews::default());
        poll_fn(|cx| {
            loop {
                let mut arrived = Group::default();
                let phase = self.inbox.0.poll(cx, &mut arrived);
                cohorts.add(arrived.jobs);
                if reviews.is_due(cx, wiring.stop.changes(), || cohorts.awaiting_retry()) {
                    self.review(&mut cohorts, &mut regulator);
                }
                while alarm
                    .rings(cx, cohorts.next_due().into_iter().chain(regulator.next_probe()).min())
                {
                    regulator.advance();
                    cohorts.wake_due(Instant::now());
                }
                let mut has_changed = false;
                while calls.len() < quota.workers()
                    && regulator.gate() != Gate::Nothing
                    && let Some(cohort) = cohorts.next(self.config.max_demand)
                {
                    let permit = regulator.begin_call(0);
                    has_changed |= permit.is_probe;
                    calls.push(self.attempt(cohort, permit));
                }
                if let Poll::Ready(Some(tried)) = calls.poll_next_unpin(cx) {
                    let failed = self.sort_out(tried, &mut cohorts, &mut regulator);
                    failing.extend(failed.into_iter().map(|it| self.fail(it)));
                    has_changed = true;
                }
                if let Poll::Ready(Some(decided)) = failing.poll_next_unpin(cx) {
                    match decided {
                        Decided::Waits { due, number, delayed } => {
                            cohorts.delay(due, number, delayed)
                        }
                        Decided::Ends(held) => cohorts.finish_all(held),
                    }
                    has_changed = true;
                }
                cohorts.pass_on(&*self.next);
                if has_changed {
                    if wiring.stop.is_requested() {
                        reviews.request();
                    }
                    continue;
                }
                let awaiting_retry = cohorts.awaiting_retry() + failing.len();
                self.shared.awaiting_retry.store(awaiting_retry, Relaxed);
                self.shared.awaiting_key.store(cohorts.awaiting_key(), Relaxed);
                self.shared.circuit_open.store(regulator.gate() != Gate::Everything, Relaxed);
                if quota.set_parked_before(awaiting_retry + cohorts.awaiting_key()) {
                    wiring.congestion.note_more_parked();
                }
                let is_empty = calls.is_empty() && awaiting_retry == 0 && !cohorts.has_new();
                return if phase == Phase::Closed && is_empty {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                };
            }
        })
        .await;
        self.next.close();
    }

    /// Calls the hook, and if that fails, searches for the culprits.
    async fn attempt(&self, mut cohort: Cohort<T>, permit: Permit) -> TriedCohort<T> {
        cohort.attempt += 1;
        let jobs = &mut cohort.held.jobs;
        let findings = match self.call(jobs).await {
            Ok(()) => Vec::new(),
            Err(failure) if jobs.len() == 1 => vec![Finding::Culprit(failure)],
            Err(failure) => {
                let has_source = jobs.iter().any(|job| Receipt::of(&job.message).has_source());
                let attempt = cohort.attempt + u32::from(permit.is_probe);
                match self.shared.site.searches(attempt, &failure, has_source) {
                    true => self.search(jobs, failure).await,
                    false => vec![Finding::InCompany(failure); jobs.len()],
                }
            }
        };
        TriedCohort { cohort, permit, findings }
    }

    /// The hook writes nothing, so it need not see a key's messages in order.
    async fn search(&self, jobs: &mut Vec<Job<T>>, failure: Failure) -> Vec<Finding> {
        let earlier = jobs[0].message.deliveries() - 1;
        let mut search = Search::new(failure, vec![None; jobs.len()], earlier);
        let held = |jobs| Held::new(&self.wiring.exit, jobs);
        let mut singles = Vec::from_iter(jobs.drain(..).map(|job| held(vec![job])));
        while let Some(part) = search.next_part() {
            let mut these = held(part.iter().filter_map(|&it| singles[it].jobs.pop()).collect());
            these.jobs.iter_mut().for_each(|job| job.message.restore_original());
            search.record(&part, self.call(&mut these.jobs).await.map(|()| Vec::new()));
            for (&index, job) in part.iter().zip(these.jobs.drain(..)) {
                singles[index].jobs.push(job);
            }
        }
        jobs.extend(singles.iter_mut().filter_map(|single| single.jobs.pop()));
        search.finish()
    }

    async fn call(&self, jobs: &mut Vec<Job<T>>) -> Result<(), Failure> {
        let (Wiring { stop, policy, .. }, site) = (&*self.wiring, &self.shared.site);
        if stop.halts(Halt::Steps) {
            return Ok(());
        }
        let (locator, began) = (Receipt::of(&jobs[0].message).locator(), site.epoch());
        let _watch = site.watch("`prepare`", locator, jobs[0].tag, Instant::now());
        let mut lent = Lent::new(&self.wiring, jobs.drain(..));
        let result =
            isolate(self.config.timeout, async { (self.hook)(&mut lent.messages).await }).await;
        jobs.extend(lent.jobs());
        if result.is_ok() {
            policy.count_successes(site, began, jobs.len());
            policy.close_cases(site, jobs);
        }
        result.map_err(|failure| site.classify(failure))
    }

    /// Passes on those that have succeeded, and keeps those that have another try. Gives the rest.
    fn sort_out(
        &self,
        tried: TriedCohort<T>,
        cohorts: &mut Cohorts<T>,
        regulator: &mut Regulator,
    ) -> Vec<FailedMessage<T>> {
        let (TriedCohort { mut cohort, permit, findings }, site) = (tried, &self.shared.site);
        let (policy, number) = (&self.wiring.policy, cohort.held.jobs[0].tag.serial);
        let verdict = Verdict::of_findings(&findings, number, |index| {
            !permit.is_probe
                && policy.is_at_fault(Receipt::of(&cohort.held.jobs[index].message), site)
        });
        let is_uncounted = regulator.record(Call { verdict, permit, latency: Duration::ZERO });
        let Some(common) = Failed::of_findings(site, &findings, cohort.attempt, permit.is_probe)
        else {
            cohorts.finish_all(cohort.held);
            return Vec::new();
        };

        let (mut failing, mut retry) = (Vec::new(), None);
        for (job, finding) in std::mem::take(&mut cohort.held.jobs).into_iter().zip(findings) {
            let Some(failed) = common.with(&finding) else {
                cohorts.finish(job);
                continue;
            };
            match failed.own_retry(is_uncounted) {
                Some(delay) => {
                    retry = retry.or(Some((delay, failed)));
                    cohort.held.jobs.push(job);
                }
                None => failing.push(FailedMessage {
                    held: Held::new(&self.wiring.exit, vec![job]),
                    failed,
                    number,
                }),
            }
        }
        let Some((delay, failed)) = retry else { return failing };
        let jobs =
            cohort.held.jobs.iter_mut().map(|job| (Receipt::of_mut(&mut job.message), job.tag));
        policy.retry(&failed, (!is_uncounted).then_some(delay), jobs);
        if is_uncounted {
            cohort.attempt -= 1;
            cohorts.retry(cohort);
        } else {
            self.wiring.count_retries(cohort.held.jobs.len());
            let delayed = DelayedCohort { cohort, failure: failed.failure, is_redelivery: false };
            cohorts.delay(after(failed.at, delay), number, delayed);
        }
        failing
    }

    /// One that ends is concluded when a worker comes to it, in its key's order.
    async fn fail(
        &self,
        FailedMessage { mut held, failed, number }: FailedMessage<T>,
    ) -> Decided<T> {
        let (wiring, failure, job) = (&self.wiring, failed.failure.clone(), &mut held.jobs[0]);
        let permit = self.failure_calls.acquire().await;
        let fate = wiring.failures.decide(job, failed, wiring.span.clone()).await;
        drop(permit);
        match fate {
            Fate::Waits(due) => {
                job.message.restore_original();
                wiring.count_retries(usize::from(!failure.is_snooze()));
                let cohort = Cohort { held, attempt: 0 };
                Decided::Waits {
                    due,
                    number,
                    delayed: DelayedCohort { cohort, failure, is_redelivery: true },
                }
            }
            Fate::Ends(ending) => {
                let outcome = wiring.failures.carry_out(job, ending).await;
                Receipt::of_mut(&mut job.message).set_failure(Concluded(outcome).into());
                Decided::Ends(held)
            }
        }
    }

    /// Ends the waits of messages that are withdrawn, and those that a stop or a skip cuts short.
    #[cold]
    fn review(&self, cohorts: &mut Cohorts<T>, regulator: &mut Regulator) {
        let Wiring { stop, policy, exit, .. } = &*self.wiring;
        cohorts.withdraw(|job| {
            exit.eligibility(Receipt::of(&job.message), job.tag) == Eligibility::Withdrawn
        });
        if stop.is_impatient() || stop.halts(Halt::Steps) {
            regulator.remove_breaker();
        }
        let any = |it: &DelayedCohort<T>, is: &dyn Fn(&Receipt) -> bool| {
            it.cohort.held.jobs.iter().any(|job| is(Receipt::of(&job.message)))
        };
        let ended = cohorts.take_delayed(|due, it| {
            stop.halts(Halt::Steps)
                || stop.cuts_short(due, it.is_redelivery && any(it, &can_go_back))
        });
        for DelayedCohort { mut cohort, failure, .. } in ended {
            for receipt in cohort.held.jobs.iter_mut().map(|job| Receipt::of_mut(&mut job.message))
            {
                receipt.set_failure(match can_go_back(receipt) {
                    true => Concluded(Outcome::Released).into(),
                    false => failure.clone(),
                });
            }
            cohorts.finish_all(cohort.held);
        }
        for hurried in cohorts.take_delayed(|_, it| any(it, &|it| policy.is_hurried(it))) {
            cohorts.retry(hurried.cohort);
        }
    }
}

impl<T> Drop for Prepare<T> {
    fn drop(&mut self) {
        self.shared.circuit_open.store(false, Relaxed);
        self.shared.awaiting_retry.store(0, Relaxed);
        self.shared.awaiting_key.store(0, Relaxed);
    }
}

/// A message on its way to the policy, with the number of the cohort that it has failed in.
struct FailedMessage<T> {
    held: Held<T>,
    failed: Failed,
    number: u64,
}

enum Decided<T> {
    Waits { due: Instant, number: u64, delayed: DelayedCohort<T> },
    Ends(Held<T>),
}

/// Messages with the hook. They are handed back if the task is cancelled.
struct Lent<'a, T> {
    wiring: &'a Wiring<T>,
    messages: Vec<Message<T>>,
    tags: Vec<Tag>,
}

impl<'a, T> Lent<'a, T> {
    fn new(wiring: &'a Wiring<T>, jobs: impl Iterator<Item = Job<T>>) -> Self {
        let (mut messages, tags): (Vec<_>, _) = jobs.map(|job| (job.message, job.tag)).unzip();
        let receipts = messages.iter_mut().map(Receipt::of_mut);
        receipts.enumerate().for_each(|(position, receipt)| receipt.set_position(position));
        Self { wiring, messages, tags }
    }

    /// In the order in which they were lent, however the hook has left them.
    fn jobs(&mut self) -> impl Iterator<Item = Job<T>> {
        self.messages.sort_by_key(|message| Receipt::of(message).position());
        self.messages.drain(..).zip(self.tags.drain(..)).map(|(message, tag)| Job { message, tag })
    }
}

impl<T> Drop for Lent<'_, T> {
    fn drop(&mut self) {
        self.wiring.exit.abandon(self.jobs().collect());
    }
}
