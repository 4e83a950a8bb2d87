use super::{item::Item, queue::Queue, report::StepCounts};
use crate::{
    Message,
    config::{Config, StepConfig},
    engine::{
        handler::Handler,
        link::{Output, Skip, Tag},
        meters::{Counter, Histogram, step_counter},
        policy::Site,
        room::{Leaving, Quota},
        wiring::Wiring,
    },
    retry::Classifier,
};
use stage_core::contain::Contained;
use std::sync::Arc;
use tracing::Span;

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

/// What the workers of a step share. Only its queue changes. The handles keep the queue alone, so
/// the user's handler is dropped when the step ends.
pub(super) struct StepContext<I: Item, H: Handler<Message<I::Data>>> {
    pub(super) handler: Contained<H>,
    pub(super) output: Output<I::Source, I::Output<H::Output>>,
    pub(super) site: Arc<Site>,
    reorder: Option<Arc<dyn Skip>>,
    pub(super) queue: Arc<Queue<I, H::Output>>,
    pub(super) config: StepConfig,
    /// The pipeline has other steps, whose workers may lend its own their threads.
    pub(super) has_neighbours: bool,
    /// Its handler is the first code to see the source's data, which a new delivery restores.
    pub(super) restores_data: bool,
    pub(super) duration: Histogram,
    outcomes: [Counter; 4],
    pub(super) index: usize,
    pub(super) wiring: Arc<Wiring<I::Source>>,
}

impl<I: Item, H: Handler<Message<I::Data>>> StepContext<I, H> {
    pub(super) fn new(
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
                (wiring.congestion.quotas()[index].clone(), next_quota),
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
        if let Some(reorder) = &self.reorder {
            reorder.skip(tag.serial);
        }
    }

    /// Tells the metrics of messages that have left the step.
    #[inline]
    pub(super) fn count(&self, StepCounts { succeeded, failed, released, retried }: StepCounts) {
        let counts = self.outcomes.iter().zip([succeeded, failed, released, retried]);
        counts.filter(|it| it.1 > 0).for_each(|(counter, count)| counter.increment(count));
    }

    /// What the budget must hear when messages of a source leave, for the next link if they `go_on`.
    #[inline]
    pub(super) fn leaving(&self, (source, count): (u32, usize), go_on: bool) -> Option<Leaving> {
        let (is_first, is_last) = (self.index == 0, !go_on && !self.wiring.carries_parts());
        let (first, all) = (count * usize::from(is_first), count * usize::from(is_last));
        (is_first || is_last).then_some(Leaving { source, first, all })
    }
}

impl<I: Item, H: Handler<Message<I::Data>>> Drop for StepContext<I, H> {
    fn drop(&mut self) {
        self.queue.end();
    }
}
