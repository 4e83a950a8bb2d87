use crate::{Batch, Failure, Message, Sink};
use std::sync::Arc;

/// A step's handler as a type, for [`processor`](crate::PipelineBuilder::processor) and
/// [`then_processor`](crate::PipelineBuilder::then_processor).
///
/// All workers share one value. Unlike a closure, it is not cloned for each call.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a processor of `Message<{T}>`",
    note = "for a closure or an `async fn`, use `.process(..)` or `.then(..)` instead"
)]
pub trait Processor<T>: Send + Sync + 'static {
    /// What goes to the next step, or to the batchers.
    type Output: Send + 'static;

    /// Handles one message. An error or a panic fails that message alone.
    fn process(
        &self,
        message: &mut Message<T>,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send;
}

/// A batch handler as a type, for [`Batcher::with_handler`](crate::Batcher::with_handler).
///
/// All concurrent batches share one value. Unlike a closure, it is not cloned for each call.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a handler of `Batch<{U}>`",
    note = "for a closure or an `async fn`, use `Batcher::new` instead of `Batcher::with_handler`"
)]
pub trait BatchHandler<U>: Send + Sync + 'static {
    /// Handles one batch. After an error or a panic it may be [searched](crate::Batcher::search).
    /// [`Batch::fail`] fails one item.
    fn handle_batch(
        &self,
        batch: &mut Batch<U>,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

/// An async closure or function of `&mut A` whose future is `Send`.
///
/// Stable Rust has no other way to say that. Every such function implements it; name it only to
/// pass a handler on, with the same bounds as the method that takes it.
#[diagnostic::on_unimplemented(
    message = "this is not an async function of `&mut {A}` that can be sent between threads",
    note = "write it as `async |x| {{ .. }}`, not `|x| async {{ .. }}`, and return a `Result`",
    note = "hold nothing that is not `Send`, such as an `Rc` or a `MutexGuard`, across an `.await`"
)]
pub trait SendFn<'a, A: ?Sized + 'a, R>: FnOnce(&'a mut A) -> Self::Future {
    /// The future of a call.
    type Future: Future<Output = R> + Send + 'a;
}

impl<'a, A: ?Sized + 'a, R, F, Fut> SendFn<'a, A, R> for F
where
    F: FnOnce(&'a mut A) -> Fut,
    Fut: Future<Output = R> + Send + 'a,
{
    type Future = Fut;
}

/// [`SendFn`] with a second argument.
#[diagnostic::on_unimplemented(
    message = "this is not an async function of `&mut {A}` and `{B}` that can be sent between threads",
    note = "write it as `async |message, failure| {{ .. }}`, and return a `Result`",
    note = "hold nothing that is not `Send`, such as an `Rc` or a `MutexGuard`, across an `.await`"
)]
pub trait SendFn2<'a, A: 'a, B, R>: FnOnce(&'a mut A, B) -> Self::Future {
    /// The future of a call.
    type Future: Future<Output = R> + Send + 'a;
}

impl<'a, A: 'a, B, R, F, Fut> SendFn2<'a, A, B, R> for F
where
    F: FnOnce(&'a mut A, B) -> Fut,
    Fut: Future<Output = R> + Send + 'a,
{
    type Future = Fut;
}

/// [`SendFn`] with a state before its argument.
#[diagnostic::on_unimplemented(
    message = "this is not an async function of `&mut {S}` and `&mut {A}` that can be sent between threads",
    note = "write it as `async |state, x| {{ .. }}`, and return a `Result`",
    note = "hold nothing that is not `Send`, such as an `Rc` or a `MutexGuard`, across an `.await`"
)]
pub trait SendStateFn<'a, S: 'a, A: 'a, R>: FnOnce(&'a mut S, &'a mut A) -> Self::Future {
    /// The future of a call.
    type Future: Future<Output = R> + Send + 'a;
}

impl<'a, S: 'a, A: 'a, R, F, Fut> SendStateFn<'a, S, A, R> for F
where
    F: FnOnce(&'a mut S, &'a mut A) -> Fut,
    Fut: Future<Output = R> + Send + 'a,
{
    type Future = Fut;
}

/// A closure as a [`Processor`].
pub(crate) struct ProcessFn<F, U>(pub(crate) F, pub(crate) std::marker::PhantomData<fn() -> U>);

impl<T, U, F> Processor<T> for ProcessFn<F, U>
where
    T: 'static,
    U: Send + 'static,
    F: for<'a> SendFn<'a, Message<T>, Result<U, Failure>> + Clone + Send + Sync + 'static,
{
    type Output = U;

    #[inline]
    fn process(&self, message: &mut Message<T>) -> impl Future<Output = Result<U, Failure>> + Send {
        self.0.clone()(message)
    }
}

/// A closure as a [`BatchHandler`].
pub(crate) struct BatchFn<F>(pub(crate) F);

impl<U: 'static, F> BatchHandler<U> for BatchFn<F>
where
    F: for<'a> SendFn<'a, Batch<U>, Result<(), Failure>> + Clone + Send + Sync + 'static,
{
    fn handle_batch(
        &self,
        batch: &mut Batch<U>,
    ) -> impl Future<Output = Result<(), Failure>> + Send {
        self.0.clone()(batch)
    }
}

/// A [`Sink`] as a [`BatchHandler`].
pub(crate) struct SinkHandler<S>(pub(crate) Arc<S>);

impl<U: Send + Sync + 'static, S: Sink<U>> BatchHandler<U> for SinkHandler<S> {
    async fn handle_batch(&self, batch: &mut Batch<U>) -> Result<(), Failure> {
        for (index, failure) in self.0.write(&batch.items).await? {
            batch.fail(index, failure);
        }
        Ok(())
    }
}
