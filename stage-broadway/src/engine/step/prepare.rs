use super::StepControl;
use crate::{
    Failure, Message,
    config::StepConfig,
    engine::{
        inbox::{Inbox, Receiver},
        job::{Group, Job, Next, Phase, Tag, discard},
        settle::Held,
        wiring::Wiring,
    },
    retry::Classifier,
};
use futures::{StreamExt, future::BoxFuture, stream::FuturesOrdered};
use stage_core::{host::Receipt, isolate};
use std::{future::poll_fn, sync::Arc, task::Poll};
use tokio::task::JoinSet;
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
    let inline = wiring.inline.clone();
    let task =
        Prepare { hook, inbox: Receiver(inbox.clone()), config, classifier, control, next, wiring };
    let run = async move {
        task.run().await;
        discard(task);
    };
    tasks.spawn(inline.task(run.instrument(span)));
    inbox
}

struct Prepare<T> {
    hook: PrepareHook<T>,
    inbox: Receiver<T, ()>,
    config: StepConfig,
    classifier: Classifier,
    control: Arc<dyn StepControl>,
    next: Arc<dyn Next<T, ()>>,
    wiring: Arc<Wiring<T>>,
}

impl<T> Prepare<T> {
    /// Runs the hook on up to `concurrency` groups at once, and passes them on in order.
    async fn run(&self) {
        let (mut waiting, mut groups) =
            (Held::new(&self.wiring.exit, Vec::new()), FuturesOrdered::new());
        poll_fn(|cx| {
            loop {
                let mut arrived = Group::default();
                let phase = self.inbox.0.poll(cx, &mut arrived);
                waiting.jobs.append(&mut arrived.jobs);
                let (size, free) = (
                    self.config.max_demand,
                    self.control.concurrency().saturating_sub(groups.len()),
                );
                let count = waiting.jobs.len().min(free.saturating_mul(size));
                let mut jobs = waiting.jobs.drain(..count);
                while jobs.len() > 0 {
                    groups.push_back(self.call(Lent::new(&self.wiring, jobs.by_ref().take(size))));
                }
                drop(jobs);
                match groups.poll_next_unpin(cx) {
                    Poll::Ready(Some(mut group)) => {
                        let jobs = Vec::from_iter(group.jobs());
                        self.next.accept(&mut Group { outputs: vec![(); jobs.len()], jobs });
                    }
                    Poll::Ready(None) if phase == Phase::Closed => return Poll::Ready(()),
                    _ => return Poll::Pending,
                }
            }
        })
        .await;
        self.next.close();
    }

    /// If the hook fails for good, each message fails when a worker comes to it, in its key's order.
    async fn call<'a>(&self, mut group: Lent<'a, T>) -> Lent<'a, T> {
        for attempt in 1.. {
            let call = async { (self.hook)(&mut group.messages).await };
            let Err(failure) = isolate(self.config.timeout, call).await else { break };
            let failure = self.classifier.apply(failure);
            let Some(delay) = self.config.retry.delay(attempt, &failure) else {
                let receipts = group.messages.iter_mut().map(Receipt::of_mut);
                receipts.for_each(|receipt| receipt.set_failure(failure.clone()));
                break;
            };
            self.wiring.count_retries(group.messages.len());
            tokio::time::sleep(delay).await;
        }
        group
    }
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
