use super::{Outgoing, rounds::Rounds};
use futures::future::BoxFuture;
use stage_core::{Failure, SinkShape, async_trait};
use std::{fmt, sync::Arc};

/// How messages get to one kind of broker. Its `Debug` shows no secret.
#[async_trait]
pub(crate) trait Transport: fmt::Debug + Send + Sync + 'static {
    /// Sends the messages at once, and gives a result for each, within a timeout of its own.
    ///
    /// Success means that the broker has confirmed it. A failure is permanent only if the fault is
    /// that message's own. No two have the same key, unless it [`keeps_order`](Self::keeps_order).
    async fn send(&self, messages: Vec<Outgoing>) -> Vec<Result<(), Failure>>;

    /// Whether no message can arrive after an earlier one of its key has failed for now.
    fn keeps_order(&self) -> bool {
        false
    }

    /// Whether the broker may drop a message whose id it has seen before.
    fn may_deduplicate(&self) -> bool {
        true
    }

    /// How a pipeline should call it. Two writes in flight could swap the messages of a key.
    fn shape(&self) -> SinkShape {
        SinkShape::new()
    }
}

/// Publishes to a broker, and returns once that has confirmed. Clones share one connection.
///
/// It connects when it is first used, and again after an outage. It keeps no queue of its own: a
/// call that cannot be confirmed in time gives a transient failure, and the caller tries again. Such
/// a message may have arrived all the same.
///
/// In a pipeline it is a [sink](stage_core::Sink), or a place for
/// [dead letters](stage_core::DeadLetters):
///
/// ```
/// use stage_broadway::{Batcher, Pipeline};
/// use stage_producers::{Failure, Record, publish::{Outgoing, Publisher}};
///
/// async fn sums(out: Publisher, dead: Publisher) -> Result<Pipeline<String>, Failure> {
///     let pipeline = Pipeline::<String>::builder("sums")
///         .process(async |message| {
///             let numbers: Vec<f64> = message.data.json()?;
///             Outgoing::json(&numbers.iter().sum::<f64>())
///         })
///         .batcher(Batcher::sink("out", out))
///         .dead_letters(dead);
///     Ok(pipeline.start().await?)
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Publisher(Arc<dyn Transport>);

impl Publisher {
    #[allow(dead_code, reason = "only the features of the brokers make one")]
    pub(crate) fn new(transport: impl Transport) -> Self {
        Self(Arc::new(transport))
    }

    pub(super) fn transport(&self) -> &dyn Transport {
        &*self.0
    }

    /// Publishes one message. If this is cancelled, the message may or may not arrive.
    pub fn publish(&self, message: impl Into<Outgoing>) -> BoxFuture<'static, Result<(), Failure>> {
        let results = self.send(vec![message.into()]);
        Box::pin(async { results.await.into_iter().collect() })
    }

    /// Publishes any number of messages, and gives a result for each, in their order.
    ///
    /// A message that can never be published fails permanently, and alone. One that fails for now
    /// takes the later ones of its key with it, so that a retry keeps their order. If this is
    /// cancelled, any of them may have arrived.
    pub fn publish_many(
        &self,
        messages: impl IntoIterator<Item: Into<Outgoing>>,
    ) -> BoxFuture<'static, Vec<Result<(), Failure>>> {
        Box::pin(self.send(messages.into_iter().map(Into::into).collect()))
    }

    fn send(
        &self,
        messages: Vec<Outgoing>,
    ) -> impl Future<Output = Vec<Result<(), Failure>>> + use<> {
        let transport = self.0.clone();
        async move {
            let mut rounds = Rounds::new(messages, transport.keeps_order());
            while let Some(round) = Some(rounds.next()).filter(|round| !round.is_empty()) {
                rounds.conclude(transport.send(round).await);
            }
            rounds.into_results()
        }
    }
}
