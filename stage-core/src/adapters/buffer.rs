use crate::{Emitter, Failure, Flow, Producer, StageContext};
use std::{fmt, marker::PhantomData};

/// A producer that emits only what is [pushed](crate::Outlet::push) into its stage.
///
/// It never polls, and runs until it is stopped.
pub struct Buffer<T>(PhantomData<fn() -> T>);

impl<T> Buffer<T> {
    /// The buffer's size and policy are settings of the [stage](crate::StageBuilder::buffer_size).
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<T: Send + 'static> Producer for Buffer<T> {
    type Event = T;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        Ok(())
    }

    async fn handle_demand(&mut self, _: usize, out: &mut Emitter<T>) -> Result<Flow, Failure> {
        out.until_interrupted(std::future::pending::<()>()).await;
        Ok(Flow::Continue)
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Buffer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Buffer")
    }
}
