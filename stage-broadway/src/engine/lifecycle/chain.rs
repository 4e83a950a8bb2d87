use super::assembly::Assembly;
use crate::{
    Message,
    engine::{
        batch::BatcherPlan,
        handler::Handler,
        link::{Job, Next, Output},
        split::Reader,
        step::{Later, Passes},
    },
};
use std::sync::Arc;

type FirstStep<T> = Arc<dyn Next<T, ()>>;

/// Starts links whose outputs travel beside a `Job<J>`. It goes from the last link to the first,
/// since each needs the one after it.
type Start<T, J, U> = Box<dyn FnOnce(Output<J, U>, &mut Assembly<'_, T>) -> FirstStep<T> + Send>;

/// Links that have not started, from a `Message<T>` to an output `U`. The types between are erased.
pub(crate) struct Chain<T, U>(Links<T, U>);

enum Links<T, U> {
    /// All are steps, so the message itself reaches their end.
    Whole(Start<T, T, U>),
    /// It waits for its parts. Those come out of order if the last link is a step.
    Parts { start: Start<T, (), U>, ends_in_step: bool },
}

impl<T: Send + 'static, U: Send + 'static> Chain<T, U> {
    pub(crate) fn new(handler: impl Handler<Message<T>, Output = U>) -> Self {
        Self(Links::Whole(Box::new(|output, assembly| {
            assembly.step::<Job<T>, _>(handler, output, assembly.wiring())
        })))
    }

    pub(crate) fn then<P: Passes, H: Handler<Message<U>>>(
        self,
        handler: H,
    ) -> Chain<T, P::Output<U, H::Output>> {
        Chain(match self.0 {
            Links::Whole(start) => Links::Whole(Box::new(|output, assembly| {
                let step = assembly.step::<Later<T, U, P>, _>(handler, output, assembly.wiring());
                start(Output::step(step), assembly)
            })),
            Links::Parts { start, .. } => Links::Parts {
                start: Box::new(|output, assembly| {
                    let wiring = assembly.part_wiring();
                    let step = assembly.step::<Later<(), U, P>, _>(handler, output, wiring);
                    start(Output::step(step), assembly)
                }),
                ends_in_step: true,
            },
        })
    }

    pub(crate) fn flatten(self) -> Chain<T, U::Item>
    where
        U: IntoIterator<IntoIter: Send, Item: Send>,
    {
        self.then_parts(|output, assembly| assembly.flatten(output))
    }

    pub(crate) fn tee(self, index: usize, batcher: BatcherPlan<U>) -> Self
    where
        U: Clone,
    {
        self.then_parts(move |output, assembly| assembly.tee(index, batcher, output))
    }

    fn then_parts<V>(
        self,
        link: impl FnOnce(Output<(), V>, &mut Assembly<'_, T>) -> Arc<dyn Next<(), U>> + Send + 'static,
    ) -> Chain<T, V> {
        let start: Start<T, (), V> = Box::new(|output, assembly| {
            let link = link(output, assembly);
            self.start_as_parts(Output::step(link), assembly)
        });
        Chain(Links::Parts { start, ends_in_step: false })
    }

    /// Starts the links so that `output` gets parts, in order if the pipeline keeps that.
    fn start_as_parts(self, output: Output<(), U>, assembly: &mut Assembly<'_, T>) -> FirstStep<T> {
        match self.0 {
            Links::Whole(start) => {
                let output = assembly.reorder(output);
                start(assembly.detach(output), assembly)
            }
            Links::Parts { start, ends_in_step: true } => start(assembly.reorder(output), assembly),
            Links::Parts { start, .. } => start(output, assembly),
        }
    }

    /// Starts the links, with these batchers at their end. Gives the first step.
    pub(super) fn start(
        self,
        batchers: Vec<BatcherPlan<U>>,
        assembly: &mut Assembly<'_, T>,
    ) -> FirstStep<T> {
        match self.0 {
            Links::Whole(start) if !assembly.config().has_parts() => {
                start(assembly.batchers(batchers, &assembly.wiring()), assembly)
            }
            links => {
                let wiring = assembly.part_wiring();
                Self(links).start_as_parts(assembly.batchers(batchers, &wiring), assembly)
            }
        }
    }

    /// Starts the links, with a stream at their end.
    pub(super) fn start_stream(self, assembly: &mut Assembly<'_, T>) -> (FirstStep<T>, Reader<U>) {
        let (output, reader) = assembly.stream();
        (self.start_as_parts(output, assembly), reader)
    }
}
