use crate::{
    Retry,
    config::Config,
    engine::{
        BatcherPlan, Reader, RunProcessor,
        batch::{BatcherControl, start_batcher},
        intake::Quota,
        job::{Next, Skip},
        output::Output,
        parts::{
            Detach, FlattenControl, Reorder, ReorderControl, StreamControl, Tee, Turns, into_next,
            start_flatten, start_stream,
        },
        policy::Handling,
        settle::Join,
        step::{Item, Place, Prepared, StepControl, start_step},
        wiring::Wiring,
    },
    retry::Classifier,
};
use std::{collections::BTreeMap, sync::Arc};
use tokio::task::JoinSet;

/// Starts the links of a chain, from the last to the first, and keeps their controls.
pub(crate) struct Assembly<'a, T> {
    config: &'a Config,
    wiring: Arc<Wiring<T>>,
    handling: Arc<Handling<T>>,
    tasks: &'a mut JoinSet<()>,
    classifiers: Vec<Classifier>,
    join: Option<Arc<Join<T>>>,
    /// Of the link that was started last: its level, and the quota and the reorder that it leads to.
    level: usize,
    next_quota: Option<Arc<Quota>>,
    reorder: Option<Arc<dyn Skip>>,
    controls: Controls,
    batchers: BTreeMap<usize, Arc<dyn BatcherControl>>,
}

/// The links of a running pipeline, in the order declared.
#[derive(Default)]
pub(super) struct Controls {
    pub(super) prepare: Option<Arc<Prepared>>,
    pub(super) steps: Vec<Arc<dyn StepControl>>,
    pub(super) flattens: Vec<Arc<dyn FlattenControl>>,
    pub(super) reorders: Vec<Arc<dyn ReorderControl>>,
    pub(super) batchers: Vec<Arc<dyn BatcherControl>>,
    pub(super) stream: Option<Arc<dyn StreamControl>>,
}

impl<'a, T: Send + 'static> Assembly<'a, T> {
    /// There is a classifier for each step.
    pub(super) fn new(
        config: &'a Config,
        (wiring, handling): (Arc<Wiring<T>>, Arc<Handling<T>>),
        classifiers: Vec<Classifier>,
        tasks: &'a mut JoinSet<()>,
    ) -> Self {
        let (join, next_quota, reorder, controls, batchers) = Default::default();
        let level = config.flattens();
        Self {
            config,
            wiring,
            handling,
            tasks,
            classifiers,
            join,
            level,
            next_quota,
            reorder,
            controls,
            batchers,
        }
    }

    pub(super) fn finish(mut self) -> Controls {
        self.controls.steps.reverse();
        self.controls.flattens.reverse();
        self.controls.batchers.extend(self.batchers.into_values());
        self.controls
    }

    pub(super) fn config(&self) -> &Config {
        self.config
    }

    pub(super) fn wiring(&self) -> Arc<Wiring<T>> {
        self.wiring.clone()
    }

    /// That of the parts of the current level.
    pub(super) fn part_wiring(&mut self) -> Arc<Wiring<()>> {
        let exit = self.join().exit(Some(self.level));
        let join = self.join();
        self.wiring.for_parts(exit, join)
    }

    fn join(&mut self) -> Arc<Join<T>> {
        let start = || {
            let name = if self.config.streams { "stream" } else { "parts" };
            let site =
                self.wiring.policy.add_step(&name.into(), &Retry::default(), Classifier::default());
            let join = Join::new(&self.wiring, self.handling.clone(), site);
            self.tasks.spawn(self.wiring.inline.task(join.clone().run(self.wiring.clone())));
            join
        };
        self.join.get_or_insert_with(start).clone()
    }

    pub(super) fn step<I: Item, H: RunProcessor<I::Data>>(
        &mut self,
        handler: H,
        output: Output<I::Source, I::Output<H::Output>>,
        wiring: Arc<Wiring<I::Source>>,
    ) -> Arc<dyn Next<I::Source, I::Input>> {
        let (classifier, index) =
            (self.classifiers.pop().unwrap_or_default(), self.classifiers.len());
        let next_quota = self.next_quota.replace(wiring.budget.quota(index));
        let place = Place {
            pipeline: self.config,
            index,
            classifier,
            next_quota,
            reorder: self.reorder.clone(),
        };
        let (step, control) = start_step::<I, H>(place, handler, output, wiring, self.tasks);
        self.controls.steps.push(control);
        step
    }

    pub(super) fn detach<U: Send + 'static>(&mut self, output: Output<(), U>) -> Output<T, U> {
        let next = self.next(output);
        Output::step(Detach::new(self.join(), next))
    }

    pub(super) fn reorder<U: Send + 'static>(&mut self, output: Output<(), U>) -> Output<(), U> {
        if !self.config.keeps_order {
            return output;
        }
        let reorder = Reorder::new(self.next(output));
        self.controls.reorders.push(reorder.clone());
        self.reorder = Some(reorder.clone());
        Output::step(reorder)
    }

    pub(super) fn flatten<I>(&mut self, output: Output<(), I::Item>) -> Arc<dyn Next<(), I>>
    where
        I: IntoIterator<IntoIter: Send, Item: Send> + Send + 'static,
    {
        let (next, level) = (self.next(output), (self.level, self.turns()));
        self.level -= 1;
        let quota = self.wiring.budget.quota(self.config.steps.len() + self.level);
        let quotas = (quota.clone(), self.next_quota.replace(quota));
        let (join, wiring) = (self.join(), self.part_wiring());
        let (flatten, control) = start_flatten(level, quotas, next, join, wiring, self.tasks);
        self.controls.flattens.push(control);
        flatten
    }

    fn turns(&self) -> Turns {
        match self.config.keeps_order {
            true => Turns::InOrder,
            false if self.controls.steps.is_empty() => Turns::Long,
            false => Turns::ShortIfKeyed,
        }
    }

    pub(super) fn tee<U: Clone + Send + 'static>(
        &mut self,
        index: usize,
        mut plan: BatcherPlan<U>,
        output: Output<(), U>,
    ) -> Arc<dyn Next<(), U>> {
        let (when, wiring) = (plan.when.take(), self.part_wiring());
        Arc::new(Tee {
            when,
            batcher: self.batcher(index, plan, &wiring),
            next: self.next(output),
            counter: self.join(),
            exit: wiring.exit.clone(),
            level: self.level,
            serial: 0.into(),
        })
    }

    /// Those that end the chain.
    pub(super) fn batchers<J: Send + 'static, U: Send + 'static>(
        &mut self,
        plans: Vec<BatcherPlan<U>>,
        wiring: &Arc<Wiring<J>>,
    ) -> Output<J, U> {
        let config = self.config;
        let indices = (0..config.batchers.len()).filter(|&index| !config.is_tee(index));
        let (mut inputs, mut filters) = (Vec::new(), Vec::new());
        for (index, mut plan) in indices.zip(plans) {
            filters.push(plan.when.take());
            inputs.push(self.batcher(index, plan, wiring));
        }
        Output::batchers(inputs, filters)
    }

    fn batcher<J: Send + 'static, U: Send + 'static>(
        &mut self,
        index: usize,
        plan: BatcherPlan<U>,
        wiring: &Arc<Wiring<J>>,
    ) -> Arc<dyn Next<J, U>> {
        let (input, control) = start_batcher(self.config, index, plan, wiring, self.tasks);
        self.batchers.insert(index, control);
        input
    }

    pub(super) fn stream<U: Send + 'static>(&mut self) -> (Output<(), U>, Reader<U>) {
        let (quota, join) =
            (self.wiring.budget.quota(self.config.steps.len() + self.level), self.join());
        self.next_quota = Some(quota.clone());
        let (input, control, reader) =
            start_stream((self.level, quota), (join.clone(), join.exit(None)), &self.wiring);
        self.controls.stream = Some(control);
        (Output::batchers(vec![input], vec![None]), reader)
    }

    fn next<U: Send + 'static>(&mut self, output: Output<(), U>) -> Arc<dyn Next<(), U>> {
        into_next(output, &self.join().exit(Some(self.level)))
    }
}
