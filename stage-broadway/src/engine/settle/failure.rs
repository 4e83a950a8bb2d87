use crate::{Action, Failure, Message, Outcome};
use futures::future::BoxFuture;
use stage_core::{host::LogLimit, isolate};
use std::sync::Arc;

pub(crate) type FailureFn<T> = Box<
    dyn for<'a> Fn(&'a mut Message<T>, Failure) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync,
>;

/// The user's failure handler, or the log that stands in for it.
pub(crate) struct FailureHandler<T> {
    pipeline: Arc<str>,
    handler: Option<FailureFn<T>>,
    log: LogLimit,
}

impl<T> FailureHandler<T> {
    pub(crate) fn new(pipeline: Arc<str>, handler: Option<FailureFn<T>>) -> Self {
        Self { pipeline, handler, log: LogLimit::new(20) }
    }

    /// Handles a message that has failed for good.
    pub(crate) async fn run(&self, message: &mut Message<T>, failure: Failure) -> Outcome {
        let pipeline = &*self.pipeline;
        let Some(handler) = &self.handler else {
            if let Some(suppressed) = self.log.admit() {
                tracing::error!(pipeline, error = %failure, suppressed, "message failed");
            }
            return Outcome::Failed(failure);
        };
        tracing::debug!(pipeline, error = %failure, "message goes to the failure handler");
        if let Err(error) = isolate(None, async { handler(message, failure.clone()).await }).await {
            message.on_failure(Action::Requeue);
            if let Some(suppressed) = self.log.admit() {
                let text = "the failure handler failed, so the message is requeued";
                tracing::error!(pipeline, %error, cause = %failure, suppressed, "{text}");
            }
        }
        Outcome::Failed(failure)
    }
}
