use crate::{
    Message, Retry,
    config::Config,
    engine::{
        batch::{BatcherPlan, start_batcher},
        handler::Handler,
        link::{Next, Output, Skip},
        node::{Node, Started},
        policy::Handling,
        room::Quota,
        split::{
            Detach, Join, PartPolicy, Reader, Reorder, Tee, TurnTaking, into_next, open_stream,
            start_flatten,
        },
        step::{Item, Place, start_step},
        wiring::Wiring,
    },
    retry::Classifier,
};
use std::sync::Arc;
use tokio::task::JoinSet;

/// Starts the links of a chain, from the last to the first, and keeps their controls.
pub(crate) struct Assembly<'a, T> {
    config: &'a Config,
    wiring: Arc<Wiring<T>>,
    handling: Arc<Handling<T>>,
    tasks: &'a mut JoinSet<()>,
    classifiers: Vec<Classifier>,
    /// With its join, once messages are split.
    part_policy: Option<Arc<PartPolicy<T>>>,
    /// Of the link that was started last: its level, and the quota and the reorder that it leads to.
    level: usize,
    next_quota: Option<Arc<Quota>>,
    reorder: Option<Arc<dyn Skip>>,
    nodes: Vec<Arc<dyn Node>>,
}

impl<'a, T: Send + 'static> Assembly<'a, T> {
    /// There is a classifier for each step.
    pub(super) fn new(
        config: &'a Config,
        (wiring, handling): (Arc<Wiring<T>>, Arc<Handling<T>>),
        classifiers: Vec<Classifier>,
        tasks: &'a mut JoinSet<()>,
    ) -> Self {
        let level = config.flattens();
        Self {
            config,
            wiring,
            handling,
            tasks,
            classifiers,
            part_policy: None,
            level,
            next_quota: None,
            reorder: None,
            nodes: Vec::new(),
        }
    }

    /// Gives the nodes in the order declared.
    pub(super) fn finish(mut self) -> Vec<Arc<dyn Node>> {
        self.nodes.reverse();
        self.nodes
    }

    fn add<J, U>(&mut self, Started { input, node }: Started<J, U>) -> Arc<dyn Next<J, U>> {
        self.nodes.push(node);
        input
    }

    fn quota(&self, index: usize) -> Arc<Quota> {
        self.wiring.congestion.quotas()[index].clone()
    }

    pub(super) fn config(&self) -> &Config {
        self.config
    }

    pub(super) fn wiring(&self) -> Arc<Wiring<T>> {
        self.wiring.clone()
    }

    /// That of the parts of the current level.
    pub(super) fn part_wiring(&mut self) -> Arc<Wiring<()>> {
        let (join, policy) = (self.join(), self.part_policy());
        self.wiring.for_parts(self.level, join.exit(Some(self.level)), policy)
    }

    fn join(&mut self) -> Arc<Join<T>> {
        self.part_policy().join()
    }

    fn part_policy(&mut self) -> Arc<PartPolicy<T>> {
        let start = || {
            let name = if self.config.streams { "stream" } else { "parts" };
            let site =
                self.wiring.policy.add_step(&name.into(), &Retry::default(), Classifier::default());
            let join = Join::new(&self.wiring, site);
            let policy = PartPolicy::new(join.clone(), self.handling.clone());
            self.tasks.spawn(self.wiring.scheduler.task(policy.clone().run(self.wiring.clone())));
            self.nodes.push(join);
            policy
        };
        self.part_policy.get_or_insert_with(start).clone()
    }

    pub(super) fn step<I: Item, H: Handler<Message<I::Data>>>(
        &mut self,
        handler: H,
        output: Output<I::Source, I::Output<H::Output>>,
        wiring: Arc<Wiring<I::Source>>,
    ) -> Arc<dyn Next<I::Source, I::Input>> {
        let (classifier, index) =
            (self.classifiers.pop().unwrap_or_default(), self.classifiers.len());
        let next_quota = self.next_quota.replace(self.quota(index));
        let place = Place {
            pipeline: self.config,
            index,
            classifier,
            next_quota,
            reorder: self.reorder.clone(),
        };
        let step = start_step::<I, H>(place, handler, output, wiring, self.tasks);
        self.add(step)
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
        self.nodes.push(reorder.clone());
        self.reorder = Some(reorder.clone());
        Output::step(reorder)
    }

    pub(super) fn flatten<I>(&mut self, output: Output<(), I::Item>) -> Arc<dyn Next<(), I>>
    where
        I: IntoIterator<IntoIter: Send, Item: Send> + Send + 'static,
    {
        let (next, level) = (self.next(output), (self.level, self.turns()));
        self.level -= 1;
        let quota = self.quota(self.config.steps.len() + self.level);
        let quotas = (quota.clone(), self.next_quota.replace(quota));
        let (join, wiring) = (self.join(), self.part_wiring());
        let flatten = start_flatten(level, quotas, next, join, wiring, self.tasks);
        self.add(flatten)
    }

    fn turns(&self) -> TurnTaking {
        match self.config.keeps_order {
            true => TurnTaking::InOrder,
            false if self.classifiers.len() == self.config.steps.len() => TurnTaking::Long,
            false => TurnTaking::ShortIfKeyed,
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
        let batcher = start_batcher(self.config, index, plan, wiring, self.tasks);
        self.add(batcher)
    }

    pub(super) fn stream<U: Send + 'static>(&mut self) -> (Output<(), U>, Reader<U>) {
        let (quota, join) = (self.quota(self.config.steps.len() + self.level), self.join());
        self.next_quota = Some(quota.clone());
        let (stream, reader) =
            open_stream((self.level, quota), (join.clone(), join.exit(None)), &self.wiring);

        (Output::batchers(vec![self.add(stream)], vec![None]), reader)
    }

    fn next<U: Send + 'static>(&mut self, output: Output<(), U>) -> Arc<dyn Next<(), U>> {
        into_next(output, &self.join().exit(Some(self.level)))
    }
}
