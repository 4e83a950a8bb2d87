use super::{StepControl, lines::Lines};
use crate::{
    Failure, Message, Outcome, StepStats,
    config::{Config, Regulation, StepConfig},
    engine::{
        alarm::Alarm,
        changes::Seen,
        exit::{Held, Standing},
        inbox::{Inbox, Receiver},
        job::{Group, Job, Next, Phase, Tag, can_go_back},
        policy::{FAILURE_CALLS, Failed, Fate, Finding, Search, Site},
        regulator::{Call, Gate, Permit, Regulator, Verdict},
        stop::{Concluded, Halt},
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
    collections::{BTreeMap, VecDeque},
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
pub(crate) struct Prepared {
    site: Arc<Site>,
    circuit_open: AtomicBool,
    awaiting_retry: AtomicUsize,
    awaiting_key: AtomicUsize,
}

impl Prepared {
    pub(crate) fn add_to(&self, stats: &mut StepStats) {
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
    (control, next): (Arc<dyn StepControl>, Arc<dyn Next<T, ()>>),
    wiring: Arc<Wiring<T>>,
    tasks: &mut JoinSet<()>,
) -> (Arc<dyn Next<T, ()>>, Arc<Prepared>) {
    let (inbox, span) = (Arc::new(Inbox::new(&wiring.exit)), wiring.span.clone());
    let (config, inline) = (pipeline.steps[0].clone(), wiring.inline.clone());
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
        control,
        next,
        wiring,
    };
    tasks.spawn(inline.task(async move { task.run(regulator).await }.instrument(span)));
    (inbox, shared)
}

struct Prepare<T> {
    hook: Contained<PrepareHook<T>>,
    inbox: Receiver<T, ()>,
    failure_calls: Semaphore,
    shared: Arc<Prepared>,
    config: StepConfig,
    control: Arc<dyn StepControl>,
    next: Arc<dyn Next<T, ()>>,
    wiring: Arc<Wiring<T>>,
}

/// Messages that are shown to the hook together.
struct Cohort<T> {
    held: Held<T>,
    attempt: u32,
}

/// A cohort after a try, with a finding for each message unless all have succeeded.
struct Tried<T> {
    cohort: Cohort<T>,
    permit: Permit,
    findings: Vec<Finding>,
}

/// A cohort that waits for another try.
struct Delayed<T> {
    cohort: Cohort<T>,
    failure: Failure,
    is_redelivery: bool,
}

/// The messages that no call has.
struct Queues<T> {
    new: Held<T>,
    due: VecDeque<Cohort<T>>,
    /// By due time, and the serial of the first message of their last call.
    delayed: BTreeMap<(Instant, u64), Delayed<T>>,
    lines: Lines<T>,
    /// Cohorts that are due and new ones take turns.
    is_turn_of_due: bool,
}

impl<T> Queues<T> {
    fn next(&mut self, size: usize, wiring: &Wiring<T>) -> Option<Cohort<T>> {
        self.is_turn_of_due = !self.is_turn_of_due || self.new.jobs.is_empty();
        if let Some(cohort) = self.due.pop_front_if(|_| self.is_turn_of_due) {
            return Some(cohort);
        }
        let jobs = Vec::from_iter(self.new.jobs.drain(..size.min(self.new.jobs.len())));
        (!jobs.is_empty()).then(|| Cohort { held: Held::new(&wiring.exit, jobs), attempt: 0 })
    }

    fn delay(&mut self, key: (Instant, u64), mut delayed: Delayed<T>) {
        match self.delayed.get_mut(&key) {
            Some(twin) => twin.cohort.held.jobs.append(&mut delayed.cohort.held.jobs),
            None => drop(self.delayed.insert(key, delayed)),
        }
    }
}

impl<T: 'static> Prepare<T> {
    /// Runs the hook on up to `concurrency` cohorts at once. A message goes on when the hook is done
    /// with it, and the earlier ones of its key have gone on.
    async fn run(&self, mut regulator: Regulator) {
        let (wiring, quota) = (&*self.wiring, self.wiring.budget.quota(0));
        let mut queues = Queues {
            new: Held::new(&wiring.exit, Vec::new()),
            due: VecDeque::new(),
            delayed: BTreeMap::new(),
            lines: Lines::new(wiring),
            is_turn_of_due: false,
        };
        let (mut calls, mut failing) = (FuturesUnordered::new(), FuturesUnordered::new());
        let (mut alarm, mut seen) = (Alarm::default(), Seen::default());
        poll_fn(|cx| {
            let mut reviews = wiring.stop.changes().poll(cx, &mut seen);
            loop {
                let mut arrived = Group::default();
                let phase = self.inbox.0.poll(cx, &mut arrived);
                queues.lines.expect(&arrived.jobs);
                queues.new.jobs.append(&mut arrived.jobs);
                if std::mem::take(&mut reviews) {
                    self.review(&mut queues, &mut regulator);
                }
                let first_due =
                    |queues: &Queues<T>| queues.delayed.first_key_value().map(|it| it.0.0);
                while alarm
                    .rings(cx, first_due(&queues).into_iter().chain(regulator.next_probe()).min())
                {
                    regulator.advance();
                    let due = queues.delayed.extract_if(..(Instant::now(), u64::MAX), |_, _| true);
                    queues.due.extend(due.map(|(_, delayed)| delayed.cohort));
                }
                let mut has_changed = false;
                while calls.len() < self.control.concurrency()
                    && regulator.gate() != Gate::Nothing
                    && let Some(cohort) = queues.next(self.config.max_demand, wiring)
                {
                    let permit = regulator.begin_call(0);
                    has_changed |= permit.is_probe;
                    calls.push(self.attempt(cohort, permit));
                }
                if let Poll::Ready(Some(tried)) = calls.poll_next_unpin(cx) {
                    let failed = self.sort_out(tried, &mut queues, &mut regulator);
                    failing.extend(failed.into_iter().map(|it| self.fail(it)));
                    (has_changed, reviews) = (true, wiring.stop.is_requested());
                }
                if let Poll::Ready(Some(decided)) = failing.poll_next_unpin(cx) {
                    match decided {
                        Decided::Waits(key, delayed) => queues.delay(key, delayed),
                        Decided::Ends(mut held) => queues.lines.add(held.jobs.drain(..)),
                    }
                    (has_changed, reviews) = (true, wiring.stop.is_requested());
                }
                queues.lines.pass_on(&*self.next);
                if has_changed {
                    continue;
                }
                let delayed = queues.delayed.values().map(|it| &it.cohort).chain(&queues.due);
                let resting = delayed.map(|it| it.held.jobs.len()).sum::<usize>() + failing.len();
                self.shared.awaiting_retry.store(resting, Relaxed);
                self.shared.awaiting_key.store(queues.lines.waiting(), Relaxed);
                self.shared.circuit_open.store(regulator.gate() != Gate::Everything, Relaxed);
                if quota.set_waiting_before(resting + queues.lines.waiting()) {
                    wiring.budget.more_are_waiting();
                }
                let is_empty = calls.is_empty() && resting == 0 && queues.new.jobs.is_empty();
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
    async fn attempt(&self, mut cohort: Cohort<T>, permit: Permit) -> Tried<T> {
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
        Tried { cohort, permit, findings }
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
        tried: Tried<T>,
        queues: &mut Queues<T>,
        regulator: &mut Regulator,
    ) -> Vec<Failing<T>> {
        let (Tried { mut cohort, permit, findings }, site) = (tried, &self.shared.site);
        let (policy, number) = (&self.wiring.policy, cohort.held.jobs[0].tag.serial);
        let verdict = Verdict::of_findings(&findings, number, |index| {
            !permit.is_probe
                && policy.is_at_fault(Receipt::of(&cohort.held.jobs[index].message), site)
        });
        let is_spared = regulator.record(Call { verdict, permit, latency: Duration::ZERO });
        let Some(common) = Failed::of_findings(site, &findings, cohort.attempt, permit.is_probe)
        else {
            queues.lines.add(cohort.held.jobs.drain(..));
            return Vec::new();
        };

        let (mut failing, mut retry) = (Vec::new(), None);
        for (job, finding) in std::mem::take(&mut cohort.held.jobs).into_iter().zip(findings) {
            let Some(failed) = common.with(&finding) else {
                queues.lines.add([job].into_iter());
                continue;
            };
            match failed.own_retry(is_spared) {
                Some(delay) => {
                    retry = retry.or(Some((delay, failed)));
                    cohort.held.jobs.push(job);
                }
                None => failing.push(Failing {
                    held: Held::new(&self.wiring.exit, vec![job]),
                    failed,
                    number,
                }),
            }
        }
        let Some((delay, failed)) = retry else { return failing };
        let jobs =
            cohort.held.jobs.iter_mut().map(|job| (Receipt::of_mut(&mut job.message), job.tag));
        policy.retry(&failed, (!is_spared).then_some(delay), jobs);
        if is_spared {
            cohort.attempt -= 1;
            queues.due.push_back(cohort);
        } else {
            self.wiring.count_retries(cohort.held.jobs.len());
            let delayed = Delayed { cohort, failure: failed.failure, is_redelivery: false };
            queues.delay((after(failed.at, delay), number), delayed);
        }
        failing
    }

    /// One that ends is concluded when a worker comes to it, in its key's order.
    async fn fail(&self, Failing { mut held, failed, number }: Failing<T>) -> Decided<T> {
        let (wiring, failure, job) = (&self.wiring, failed.failure.clone(), &mut held.jobs[0]);
        let permit = self.failure_calls.acquire().await;
        let fate = wiring.failures.decide(job, failed, wiring.span.clone()).await;
        drop(permit);
        match fate {
            Fate::Waits(due) => {
                job.message.restore_original();
                wiring.count_retries(usize::from(!failure.is_snooze()));
                let cohort = Cohort { held, attempt: 0 };
                Decided::Waits((due, number), Delayed { cohort, failure, is_redelivery: true })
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
    fn review(&self, queues: &mut Queues<T>, regulator: &mut Regulator) {
        let Wiring { stop, policy, exit, .. } = &*self.wiring;
        let is_withdrawn = |job: &mut Job<T>| {
            exit.standing(Receipt::of(&job.message), job.tag) == Standing::Withdrawn
        };
        let mut stays = |cohort: &mut Cohort<T>| {
            queues.lines.add(cohort.held.jobs.extract_if(.., is_withdrawn));
            !cohort.held.jobs.is_empty()
        };
        queues.delayed.retain(|_, delayed| stays(&mut delayed.cohort));
        queues.due.retain_mut(stays);
        if stop.is_impatient() || stop.halts(Halt::Steps) {
            regulator.remove_breaker();
        }
        let any = |it: &Delayed<T>, is: &dyn Fn(&Receipt) -> bool| {
            it.cohort.held.jobs.iter().any(|job| is(Receipt::of(&job.message)))
        };
        let ended = queues.delayed.extract_if(.., |&(due, _), it| {
            stop.halts(Halt::Steps)
                || stop.cuts_short(due, it.is_redelivery && any(it, &can_go_back))
        });
        for (_, Delayed { mut cohort, failure, .. }) in ended {
            for receipt in cohort.held.jobs.iter_mut().map(|job| Receipt::of_mut(&mut job.message))
            {
                receipt.set_failure(match can_go_back(receipt) {
                    true => Concluded(Outcome::Released).into(),
                    false => failure.clone(),
                });
            }
            queues.lines.add(cohort.held.jobs.drain(..));
        }
        let hurried = queues.delayed.extract_if(.., |_, it| any(it, &|it| policy.is_hurried(it)));
        queues.due.extend(hurried.map(|(_, delayed)| delayed.cohort));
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
struct Failing<T> {
    held: Held<T>,
    failed: Failed,
    number: u64,
}

enum Decided<T> {
    Waits((Instant, u64), Delayed<T>),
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
