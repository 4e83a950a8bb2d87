use super::Control;
use crate::{Action, Failure, Message, Outcome};
use futures::future::BoxFuture;
use stage_core::__private::catch;

pub(super) type FailureHandler<T> = Box<
    dyn for<'a> Fn(&'a mut Message<T>, Failure) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync,
>;

/// Shows a message that has failed for good to the failure handler, or else logs it.
pub(super) async fn give_up<T>(
    control: &Control,
    handler: &Option<FailureHandler<T>>,
    message: &mut Message<T>,
    failure: Failure,
) -> Outcome {
    let pipeline = &*control.config.name;
    let Some(handler) = handler else {
        if let Some(suppressed) = control.failure_log.admit() {
            tracing::error!(pipeline, error = %failure, suppressed, "message failed");
        }
        return Outcome::Failed(failure);
    };
    tracing::debug!(pipeline, error = %failure, "message goes to the failure handler");
    if let Err(error) = catch(async { handler(message, failure.clone()).await }).await {
        message.on_failure(Action::Requeue);
        if let Some(suppressed) = control.failure_log.admit() {
            let text = "the failure handler failed, so the message is requeued";
            tracing::error!(pipeline, %error, cause = %failure, suppressed, "{text}");
        }
    }
    Outcome::Failed(failure)
}
