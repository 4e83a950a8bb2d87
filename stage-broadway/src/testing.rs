//! Runs a pipeline on a dummy source, to test its handlers.
//! Needs the feature `testing`.
//!
//! ```
//! use stage_broadway::{Action, Failure, Message, Pipeline};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let pipeline = Pipeline::builder("numbers")
//!     .process(async |message: &mut Message<&str>| Ok(message.data.parse::<u64>()?))
//!     .start_test()
//!     .await?;
//!
//! assert!(pipeline.send("1").await.outcome.is_success());
//! assert_eq!(pipeline.send("x").await.action, Some(Action::Reject));
//! # Ok(())
//! # }
//! ```

use crate::{
    AckError, Acker, Acknowledger, Action, FailurePolicy, Message, Outcome, Pipeline,
    PipelineBuilder, PipelineError, async_trait,
};
use std::{ops::Deref, time::Duration};
use tokio::sync::{Mutex, oneshot};

/// What became of a message sent to a [`TestPipeline`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settled {
    /// Whether it was handled, and if not, why.
    pub outcome: Outcome,
    /// What its source was told. A message that was handed back shows as a requeue.
    pub action: Option<Action>,
}

/// A pipeline whose only source is the test. It dereferences to the [`Pipeline`].
///
/// Open batches close as soon as nothing more is on its way to them, so no test waits for a
/// timeout.
#[derive(Debug)]
pub struct TestPipeline<T> {
    pipeline: Pipeline<T>,
    acker: Acker<Witness>,
    /// Held while messages are pushed, so that those of one call stay together.
    sending: Mutex<()>,
}

impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// Starts the pipeline with a dummy source in place of its own, which are never started.
    /// Needs the feature `testing`.
    ///
    /// A failure follows the [policy](crate::Producer::failure_policy) of the first source that is
    /// declared, or with none, is rejected. A message that would come again is not waited for, but
    /// shows as [`Action::RequeueAfter`].
    #[cfg_attr(docsrs, doc(cfg(feature = "testing")))]
    pub async fn start_test(mut self) -> Result<TestPipeline<T>, PipelineError> {
        let declared = self.0.common.sources.drain(..).next().map(|source| source.failure_policy());
        let policy = declared.unwrap_or(FailurePolicy::new().on_failure(Action::Reject));
        self.0.common.config.is_test = true;
        self.0.common.signals = false;
        self.0.common.overrides.iter_mut().for_each(|settings| settings.producers = None);
        let pipeline = self.start().await?;
        Ok(TestPipeline {
            pipeline,
            acker: Acker::new(Witness).with_failure_policy(policy),
            sending: Mutex::new(()),
        })
    }
}

impl<T> TestPipeline<T> {
    /// Sends one message, and waits until it is settled.
    pub async fn send(&self, data: T) -> Settled {
        let lost = Settled { outcome: Outcome::Released, action: None };
        self.send_batch([data]).await.pop().unwrap_or(lost)
    }

    /// Sends messages that batch together as far as the batchers allow, and waits until all are
    /// settled. The results are in the same order.
    pub async fn send_batch(&self, data: impl IntoIterator<Item = T>) -> Vec<Settled> {
        self.send_batch_with(data, |message| message).await
    }

    /// Like [`send_batch`](Self::send_batch), and `dress` does to each message what a real source
    /// would: give it an order key or an action, or mark it as a redelivery.
    pub async fn send_batch_with(
        &self,
        data: impl IntoIterator<Item = T>,
        mut dress: impl FnMut(Message<T>) -> Message<T>,
    ) -> Vec<Settled> {
        let (mut pending, mut settled) = (Vec::new(), Vec::new());
        let sending = self.sending.lock().await;
        self.pipeline.running().set_hurried(false);
        for data in data {
            let (token, action) = oneshot::channel();
            let mut message = dress(self.acker.message(data, token).with_deliveries(1));
            pending.push((message.outcome(), action));
            // A refused message is dropped, which shows in its result.
            let _ = self.pipeline.push(message).await;
        }
        self.pipeline.running().set_hurried(true);
        drop(sending);
        for (outcome, action) in pending {
            settled.push(Settled { outcome: outcome.await, action: action.await.ok() });
        }
        settled
    }
}

impl<T> Deref for TestPipeline<T> {
    type Target = Pipeline<T>;

    fn deref(&self) -> &Pipeline<T> {
        &self.pipeline
    }
}

struct Witness;

fn tell(tokens: Vec<oneshot::Sender<Action>>, action: Action) -> Result<(), AckError> {
    for token in tokens {
        let _ = token.send(action);
    }
    Ok(())
}

#[async_trait]
impl Acknowledger for Witness {
    type Token = oneshot::Sender<Action>;

    async fn ack(&self, tokens: Vec<Self::Token>) -> Result<(), AckError> {
        tell(tokens, Action::Ack)
    }

    async fn reject(&self, tokens: Vec<Self::Token>) -> Result<(), AckError> {
        tell(tokens, Action::Reject)
    }

    async fn requeue(&self, tokens: Vec<Self::Token>, delay: Duration) -> Result<(), AckError> {
        tell(tokens, if delay.is_zero() { Action::Requeue } else { Action::RequeueAfter(delay) })
    }
}
