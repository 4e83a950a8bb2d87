use crate::{Action, Failure, Message, config::Config};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use stage_core::{contain::Contained, host::LogLimit, isolate};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// The least and the most that a message waits after its failure handler has failed.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(crate) type FailureFn<T> = Box<
    dyn for<'a> Fn(&'a mut Message<T>, Failure) -> BoxFuture<'a, Result<(), Failure>> + Send + Sync,
>;

/// The user's failure handler, or the log that stands in for it.
pub(crate) struct FailureHandler<T> {
    pipeline: Arc<str>,
    handler: Contained<Option<FailureFn<T>>>,
    timeout: Option<Duration>,
    /// When the handler began to fail, and when it last did.
    failing: Mutex<Option<(Instant, Instant)>>,
    log: LogLimit,
}

impl<T> FailureHandler<T> {
    pub(crate) fn new(config: &Config, handler: Option<FailureFn<T>>) -> Self {
        Self {
            pipeline: config.name.clone(),
            handler: Contained::new(handler),
            timeout: config.failure_handler_timeout,
            failing: Mutex::new(None),
            log: LogLimit::new(20),
        }
    }

    /// Handles a message that has failed for good. If that fails, the message is to be requeued
    /// after the time that this gives.
    pub(crate) async fn run(
        &self,
        message: &mut Message<T>,
        failure: &Failure,
    ) -> Option<Duration> {
        let pipeline = &*self.pipeline;
        let Some(handler) = &*self.handler else {
            if let Some(suppressed) = self.log.admit() {
                tracing::error!(pipeline, error = %failure, suppressed, "message failed");
            }
            return None;
        };
        tracing::debug!(pipeline, error = %failure, "message goes to the failure handler");
        let began = Instant::now();
        let error =
            isolate(self.timeout, async { handler(message, failure.clone()).await }).await.err()?;
        message.on_failure(Action::Requeue);
        if let Some(suppressed) = self.log.admit() {
            let text = "the failure handler failed, so the message is requeued";
            tracing::error!(pipeline, %error, cause = %failure, suppressed, "{text}");
        }
        Some(self.wait_after(began))
    }

    /// As long as the handler has been failing. That doubles each time for a message that keeps
    /// coming back, although a redelivery cannot be told from another message.
    fn wait_after(&self, call_began: Instant) -> Duration {
        let (mut failing, now) = (self.failing.lock(), Instant::now());
        let lasts = |&(_, latest): &(Instant, Instant)| call_began < latest + LONGEST_WAIT * 2;
        let since = failing.filter(lasts).map_or(now, |(since, _)| since);
        *failing = Some((since, now));
        (now - since + SHORTEST_WAIT).min(LONGEST_WAIT)
    }
}
