use super::{StepControl, lines::Lines};
use crate::{
    Failure, Message,
    config::StepConfig,
    engine::{
        alarm::Alarm,
        changes::Seen,
        exit::Held,
        inbox::{Inbox, Receiver},
        job::{Group, Job, Next, Phase, Tag, can_go_back},
        stop::{GoBack, Halt},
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
    sync::Arc,
    task::Poll,
};
use tokio::{task::JoinSet, time::Instant};
use tracing::Instrument;

pub(crate) type PrepareHook<T> =
    Box<dyn for<'a> Fn(&'a mut [Message<T>]) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync>;

/// Puts the `prepare` hook in front of the first step, whose settings it runs under.
pub(crate) fn prepare<T: Send + 'static>(
    hook: PrepareHook<T>,
    (config, classifier): (StepConfig, Classifier),
    (control, next): (Arc<dyn StepControl>, Arc<dyn Next<T, ()>>),
    wiring: Arc<Wiring<T>>,
    tasks: &mut JoinSet<()>,
) -> Arc<dyn Next<T, ()>> {
    let (inbox, span) = (Arc::new(Inbox::new(&wiring.exit)), wiring.span.clone());
    let (hook, inline) = (Contained::new(hook), wiring.inline.clone());
    let task =
        Prepare { hook, inbox: Receiver(inbox.clone()), config, classifier, control, next, wiring };
    tasks.spawn(inline.task(async move { task.run().await }.instrument(span)));
    inbox
}

struct Prepare<T> {
    hook: Contained<PrepareHook<T>>,
    inbox: Receiver<T, ()>,
    config: StepConfig,
    classifier: Classifier,
    control: Arc<dyn StepControl>,
    next: Arc<dyn Next<T, ()>>,
    wiring: Arc<Wiring<T>>,
}

/// Groups that wait for another try, by due time and first serial, with their last failure.
type Delayed<'a, T> = BTreeMap<(Instant, u64), (Lent<'a, T>, Failure)>;

impl<T> Prepare<T> {
    /// Runs the hook on up to `concurrency` groups at once. A message goes on when its group is
    /// done, and the earlier ones of its key have gone on.
    async fn run(&self) {
        let (wiring, quota) = (&*self.wiring, self.wiring.budget.quota(0));
        let (mut waiting, mut lines) = (Held::new(&wiring.exit, Vec::new()), Lines::new(wiring));
        let (mut calls, mut delayed) = (FuturesUnordered::new(), Delayed::new());
        let (mut due, mut alarm, mut seen) = (VecDeque::new(), Alarm::default(), Seen::default());
        poll_fn(|cx| {
            loop {
                wiring.stop.changes().poll(cx, &mut seen);
                let mut arrived = Group::default();
                let phase = self.inbox.0.poll(cx, &mut arrived);
                lines.expect(&arrived.jobs);
                waiting.jobs.append(&mut arrived.jobs);
                self.give_up_late_tries(&mut delayed, &mut lines);
                while alarm.rings(cx, delayed.first_key_value().map(|(&(due, _), _)| due)) {
                    due.extend(delayed.pop_first().map(|(_, (group, _))| group));
                }

                let (size, concurrency) = (self.config.max_demand, self.control.concurrency());
                while calls.len() < concurrency && !(due.is_empty() && waiting.jobs.is_empty()) {
                    let count = size.min(waiting.jobs.len());
                    let next = || Lent::new(wiring, waiting.jobs.drain(..count));
                    calls.push(self.call(due.pop_front().unwrap_or_else(next)));
                }
                let ended = calls.poll_next_unpin(cx);
                let has_ended = matches!(ended, Poll::Ready(Some(_)));
                if let Poll::Ready(Some((group, result))) = ended {
                    self.after_call(group, result, &mut delayed, &mut lines);
                }
                lines.pass_on(&*self.next);
                if has_ended {
                    continue;
                }
                let resting = delayed.values().map(|(group, _)| group.tags.len()).sum::<usize>();
                if quota.set_waiting_before(resting + lines.waiting()) {
                    wiring.budget.more_are_waiting();
                }
                let is_done = phase == Phase::Closed && calls.is_empty() && delayed.is_empty();
                return if is_done { Poll::Ready(()) } else { Poll::Pending };
            }
        })
        .await;
        self.next.close();
    }

    async fn call<'a>(&self, mut group: Lent<'a, T>) -> (Lent<'a, T>, Result<(), Failure>) {
        if self.wiring.stop.halts(Halt::Steps) {
            return (group, Ok(()));
        }
        group.attempt += 1;
        let result =
            isolate(self.config.timeout, async { (self.hook)(&mut group.messages).await }).await;
        (group, result)
    }

    /// If the hook fails for good, each message fails when a worker comes to it, in its key's order.
    fn after_call<'a>(
        &self,
        mut group: Lent<'a, T>,
        result: Result<(), Failure>,
        delayed: &mut Delayed<'a, T>,
        lines: &mut Lines<T>,
    ) {
        if let Err(failure) = result.map_err(|failure| self.classifier.apply(failure)) {
            if let Some(delay) = self.config.retry.delay(group.attempt, &failure) {
                self.wiring.count_retries(group.messages.len());
                delayed
                    .insert((after(Instant::now(), delay), group.tags[0].serial), (group, failure));
                return;
            }
            group.note(|_| failure.clone());
        }
        lines.add(group.jobs());
    }

    /// A try that a stop would never come to is not waited for.
    fn give_up_late_tries(&self, delayed: &mut Delayed<'_, T>, lines: &mut Lines<T>) {
        let stop = &self.wiring.stop;
        while let Some(last) = delayed.last_entry()
            && (stop.halts(Halt::Steps) || stop.ends_before(last.key().0))
        {
            let (mut group, failure) = last.remove();
            group
                .note(|receipt| if can_go_back(receipt) { GoBack.into() } else { failure.clone() });
            lines.add(group.jobs());
        }
    }
}

/// Messages with the hook. They are handed back if the task is cancelled.
struct Lent<'a, T> {
    wiring: &'a Wiring<T>,
    messages: Vec<Message<T>>,
    tags: Vec<Tag>,
    attempt: u32,
}

impl<'a, T> Lent<'a, T> {
    fn new(wiring: &'a Wiring<T>, jobs: impl Iterator<Item = Job<T>>) -> Self {
        let (mut messages, tags): (Vec<_>, _) = jobs.map(|job| (job.message, job.tag)).unzip();
        let receipts = messages.iter_mut().map(Receipt::of_mut);
        receipts.enumerate().for_each(|(position, receipt)| receipt.set_position(position));
        Self { wiring, messages, tags, attempt: 0 }
    }

    fn note(&mut self, failure: impl Fn(&Receipt) -> Failure) {
        self.messages.iter_mut().map(Receipt::of_mut).for_each(|it| it.set_failure(failure(it)));
    }

    /// In the order of arrival, however the hook has left them.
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
