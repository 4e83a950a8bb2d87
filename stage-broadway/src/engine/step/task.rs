use super::{
    StepControl, handler::RunProcessor, item::Item, queue::Queue, report::Counts, worker::Worker,
};
use crate::{
    config::{Config, StepConfig},
    engine::{
        alarm::Alarm,
        changes::Seen,
        intake::{Leaving, Quota},
        job::{Next, Skip, Tag},
        meters::{Counter, Histogram, step_counter},
        output::Output,
        policy::Site,
        tasks::poll_joined,
        wiring::Wiring,
    },
    retry::Classifier,
};
use futures::FutureExt;
use stage_core::contain::Contained;
use std::{future::poll_fn, mem, sync::Arc, task::Poll};
use tokio::task::JoinSet;
use tracing::Span;

/// So many of a step's workers can be polled by those of other steps. Quick handlers need no more.
const INLINE_WORKERS: usize = 8;

/// Where a step stands in its chain, apart from the types.
pub(crate) struct Place<'a> {
    pub(crate) pipeline: &'a Config,
    pub(crate) index: usize,
    pub(crate) classifier: Classifier,
    /// That of the step, flatten or stream which it feeds.
    pub(crate) next_quota: Option<Arc<Quota>>,
    /// The reorder that waits for each of its messages.
    pub(crate) reorder: Option<Arc<dyn Skip>>,
}

/// A step's way in, and its controls.
type Started<S, U> = (Arc<dyn Next<S, U>>, Arc<dyn StepControl>);

/// Spawns a step's task.
pub(crate) fn start_step<I: Item, H: RunProcessor<I::Data>>(
    place: Place<'_>,
    handler: H,
    output: Output<I::Source, I::Output<H::Output>>,
    wiring: Arc<Wiring<I::Source>>,
    tasks: &mut JoinSet<()>,
) -> Started<I::Source, I::Input> {
    let step = Step::<I, H>::new(place, handler, output, wiring);
    let queue = step.queue.clone();
    tasks.spawn(step.run());
    (queue.clone(), queue)
}

/// What the workers of a step share. Only its queue changes. The handles keep the queue alone, so
/// the user's handler is dropped when the step ends.
pub(super) struct Step<I: Item, H: RunProcessor<I::Data>> {
    pub(super) handler: Contained<H>,
    pub(super) output: Output<I::Source, I::Output<H::Output>>,
    pub(super) site: Arc<Site>,
    reorder: Option<Arc<dyn Skip>>,
    pub(super) queue: Arc<Queue<I, H::Output>>,
    pub(super) config: StepConfig,
    /// The pipeline has other steps, whose workers may poll its own.
    has_neighbours: bool,
    /// Its handler is the first code to see the source's data, which a new delivery restores.
    pub(super) restores_data: bool,
    pub(super) duration: Histogram,
    outcomes: [Counter; 4],
    index: usize,
    pub(super) wiring: Arc<Wiring<I::Source>>,
}

impl<I: Item, H: RunProcessor<I::Data>> Step<I, H> {
    fn new(
        Place { pipeline, index, classifier, next_quota, reorder }: Place<'_>,
        handler: H,
        output: Output<I::Source, I::Output<H::Output>>,
        wiring: Arc<Wiring<I::Source>>,
    ) -> Self {
        let config = pipeline.steps[index].clone();
        let (meters, site) = (
            wiring.meters.with("step", &config.name),
            wiring.policy.add_step(&config.name, &config.retry, classifier),
        );
        let outcomes = ["succeeded", "failed", "released", "retried"]
            .map(|it| step_counter(&wiring.meters, &config.name, it));
        Self {
            handler: Contained::new(handler),
            output,
            reorder,
            queue: Queue::new(
                (&pipeline.name, &config, &site),
                (wiring.budget.quota(index), next_quota),
                &wiring,
                &meters,
            ),
            duration: meters.histogram("stage_process_duration_seconds", "Time in a processor"),
            config,
            site,
            has_neighbours: pipeline.steps.len() > 1,
            restores_data: index == 0 && !pipeline.has_prepare,
            outcomes,
            index,
            wiring,
        }
    }

    /// The span of a try, inside the message's own if it has one.
    #[inline]
    pub(super) fn span(&self, attempt: u32, own: Option<&Span>) -> Span {
        let (parent, step) = (own.unwrap_or(&self.wiring.span), &*self.config.name);
        tracing::info_span!(parent: parent, "message", step, attempt)
    }

    /// A message leaves the chain here.
    pub(super) fn skip(&self, tag: Tag) {
        self.reorder.iter().for_each(|reorder| reorder.skip(tag.serial));
    }

    /// Tells the metrics of messages that have left the step.
    #[inline]
    pub(super) fn count(&self, Counts { succeeded, failed, released, retried }: Counts) {
        let counts = self.outcomes.iter().zip([succeeded, failed, released, retried]);
        counts.filter(|it| it.1 > 0).for_each(|(counter, count)| counter.increment(count));
    }

    /// What the budget must hear when messages of a source leave, for the next link if they `go_on`.
    #[inline]
    pub(super) fn leaving(&self, (source, count): (u32, usize), go_on: bool) -> Option<Leaving> {
        let (is_first, is_last) = (self.index == 0, !go_on && !self.wiring.carries_parts);
        let (first, all) = (count * usize::from(is_first), count * usize::from(is_last));
        (is_first || is_last).then_some(Leaving { source, first, all })
    }

    /// The step's own task. It spawns workers as they are needed, and keeps the timers of retries,
    /// probes and the rate limit. When the step has drained, it closes what comes next.
    async fn run(self) {
        let step = Arc::new(self);
        let (mut workers, mut alarm, mut permit) = (JoinSet::new(), Alarm::default(), None);
        let (mut seen, mut concurrency) = (Seen::default(), 0);
        poll_fn(|cx| {
            if step.wiring.stop.changes().poll(cx, &mut seen) {
                step.queue.review();
            }
            let mut permitted = false;
            loop {
                let duties = step.queue.duties(cx, permitted);
                if duties.drained {
                    return Poll::Ready(());
                }
                if mem::replace(&mut concurrency, duties.concurrency) != concurrency {
                    step.handler.resize(concurrency);
                    step.wiring
                        .budget
                        .resize(|config| config.steps[step.index].concurrency = concurrency);
                }
                for id in duties.spawn {
                    let worker = Worker::run(step.clone(), id);
                    if step.has_neighbours && id < INLINE_WORKERS {
                        workers.spawn(step.wiring.inline.worker(Box::pin(worker)));
                    } else {
                        workers.spawn(worker);
                    }
                }
                if !duties.throttled {
                    permit = None;
                } else if permit.is_none() {
                    permit = Some(Box::pin(step.queue.limiter().ready()));
                }
                permitted = permit.take_if(|permit| permit.poll_unpin(cx).is_ready()).is_some();
                if !(alarm.rings(cx, duties.next_due) || permitted) {
                    // Workers never return, and catch what handlers throw: this is a stray panic.
                    poll_joined(&mut workers, cx);
                    return Poll::Pending;
                }
            }
        })
        .await;
        drop(permit);
        step.output.targets().iter().for_each(|next| next.close());
        workers.shutdown().await;
    }
}

impl<I: Item, H: RunProcessor<I::Data>> Drop for Step<I, H> {
    fn drop(&mut self) {
        self.queue.end();
    }
}
