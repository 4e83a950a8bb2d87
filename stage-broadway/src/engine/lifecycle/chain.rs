use super::{
    Output, StepControl,
    handler::RunProcessor,
    item::{Item, Later},
    task::Step,
};
use crate::{
    config::Config,
    engine::{
        job::{Job, Next},
        wiring::Wiring,
    },
};
use std::sync::Arc;
use tokio::task::JoinSet;

type FirstStep<T> = Arc<dyn Next<T, ()>>;
type Start<T, U> = Box<dyn FnOnce(Output<T, U>, &mut Assembly<'_, T>) -> FirstStep<T> + Send>;

/// Steps that have not started, from a `Message<T>` to an output `U`. The types between are erased.
pub(crate) struct Chain<T, U>(Start<T, U>);

/// What starting the steps takes, and what it leaves.
pub(crate) struct Assembly<'a, T> {
    pub(crate) config: &'a Config,
    pub(crate) wiring: &'a Arc<Wiring<T>>,
    pub(crate) tasks: &'a mut JoinSet<()>,
    /// From the last step to the first.
    pub(crate) steps: Vec<Arc<dyn StepControl>>,
}

impl<T: Send + 'static, U: Send + 'static> Chain<T, U> {
    pub(crate) fn new(handler: impl RunProcessor<T, Output = U>) -> Self {
        Self(Box::new(|output, assembly| assembly.start::<Job<T>, _>(handler, output)))
    }

    pub(crate) fn then<H: RunProcessor<U>>(self, handler: H) -> Chain<T, H::Output> {
        Chain(Box::new(|output, assembly| {
            let step = assembly.start::<Later<T, U>, _>(handler, output);
            self.start(Output::step(step), assembly)
        }))
    }

    /// Starts the steps from the last to the first, since each needs its output. Gives the first.
    pub(crate) fn start(
        self,
        output: Output<T, U>,
        assembly: &mut Assembly<'_, T>,
    ) -> FirstStep<T> {
        self.0(output, assembly)
    }
}

impl<T: Send + 'static> Assembly<'_, T> {
    fn start<I: Item<Source = T>, H: RunProcessor<I::Data>>(
        &mut self,
        handler: H,
        output: Output<T, H::Output>,
    ) -> Arc<dyn Next<T, I::Input>> {
        let index = self.config.steps.len() - 1 - self.steps.len();
        let step = Step::<I, H>::new(self.config, index, handler, output, self.wiring.clone());
        let queue = step.queue.clone();
        self.tasks.spawn(step.run());
        self.steps.push(queue.clone());
        queue
    }
}
