use super::{
    shared::Shared,
    state::{Job, Tag},
};
use crate::{Failure, Message};
use futures::{StreamExt, future::BoxFuture, stream::FuturesOrdered};
use stage_core::isolate;
use std::{future::poll_fn, sync::Arc, task::Poll};
use tracing::Instrument;

pub(super) type PrepareHook<T> =
    Box<dyn for<'a> Fn(&'a mut [Message<T>]) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync>;

/// Messages with the hook. They are handed back if the task is cancelled.
struct Group<'a, T, U> {
    shared: &'a Shared<T, U>,
    messages: Vec<Message<T>>,
    tags: Vec<Tag>,
}

impl<'a, T, U> Group<'a, T, U> {
    fn new(shared: &'a Shared<T, U>, jobs: impl Iterator<Item = Job<T>>) -> Self {
        let (mut messages, tags): (Vec<_>, _) = jobs.map(|job| (job.message, job.tag)).unzip();
        messages.iter_mut().enumerate().for_each(|(place, it)| it.receipt().marks.set_place(place));
        Self { shared, messages, tags }
    }

    /// In the order of arrival, however the hook has left them.
    fn jobs(&mut self) -> impl Iterator<Item = Job<T>> {
        self.messages.sort_by_key(|message| message.marks().place());
        self.messages.drain(..).zip(self.tags.drain(..)).map(|(message, tag)| Job { message, tag })
    }

    async fn prepare(mut self, hook: &PrepareHook<T>) -> Self {
        let config = &self.shared.control.config;
        for attempt in 1.. {
            let call = isolate(config.timeout, async { hook(&mut self.messages).await });
            let Err(failure) = call.await else { break };
            let Some(delay) = config.retry.delay(attempt, &failure) else {
                self.messages.iter_mut().for_each(|each| each.receipt().doom(failure.clone()));
                break;
            };
            self.shared.lock().report.retried += self.messages.len() as u64;
            tokio::time::sleep(delay).await;
        }
        self
    }
}

impl<T, U> Drop for Group<'_, T, U> {
    fn drop(&mut self) {
        self.shared.abandon(self.jobs());
    }
}

/// Runs the `prepare` hook on up to `concurrency` groups at once, and passes them on in order.
pub(super) async fn run<T, U>(shared: Arc<Shared<T, U>>, hook: PrepareHook<T>) {
    let (shared, max) = (&*shared, shared.control.config.max_demand);
    let mut groups = FuturesOrdered::new();
    let prepare = poll_fn(|cx| {
        loop {
            shared.update(|state| {
                state.bells.prepare.listen(cx.waker());
                while let Some(jobs) = state.unprepared.as_mut().filter(|jobs| !jobs.is_empty())
                    && groups.len() < state.crew.concurrency
                {
                    let jobs = jobs.drain(..jobs.len().min(max));
                    groups.push_back(Group::new(shared, jobs).prepare(&hook));
                }
            });
            let Poll::Ready(Some(mut group)) = groups.poll_next_unpin(cx) else {
                return Poll::Pending;
            };
            shared.update(|state| {
                state.preparing -= group.tags.len();
                group.jobs().for_each(|job| state.schedule.enqueue(job));
                state.call_workers();
            });
        }
    });
    prepare.instrument(shared.control.span.clone()).await
}
