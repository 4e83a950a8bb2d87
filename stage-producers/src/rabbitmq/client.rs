use super::{address::Address, inbound::Inbound, plan::Plan, transport};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::BoxStream};
use lapin::{
    Channel, ConnectionProperties, ErrorKind, Event,
    protocol::{AMQPErrorKind, AMQPHardError, constants::REPLY_SUCCESS},
    types::ShortString,
};
use parking_lot::Mutex;
use stage_core::Failure;
use std::{
    io,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

pub(super) type Hook =
    Arc<dyn Fn(Channel) -> BoxFuture<'static, Result<(), Failure>> + Send + Sync>;

/// One connection. Its failures say where the broker is, and are permanent if that has refused.
pub(super) struct Client {
    line: Line,
    connection: lapin::Connection,
    events: Mutex<BoxStream<'static, Event>>,
}

/// What there is of a client before it has connected.
struct Line {
    place: String,
    timeout: Duration,
    inbound: Inbound,
}

impl Line {
    /// A reply waits behind the deliveries that were sent before it, so only silence times out.
    async fn request<T>(
        &self,
        reply: impl Future<Output = lapin::Result<T>>,
    ) -> Result<T, Failure> {
        self.request_watching(reply, || self.inbound.progress()).await
    }

    async fn request_watching<T>(
        &self,
        reply: impl Future<Output = lapin::Result<T>>,
        progress: impl Fn() -> u64,
    ) -> Result<T, Failure> {
        let (Self { place, timeout, .. }, mut reply) = (self, pin!(reply));
        loop {
            let before = progress();
            match tokio::time::timeout(*timeout, &mut reply).await {
                Ok(reply) => return reply.map_err(|error| self.failure(&error)),
                Err(_) if progress() > before => {}
                Err(_) => Err(format!("RabbitMQ at {place} did not answer within {timeout:?}"))?,
            }
        }
    }

    fn failure(&self, error: &lapin::Error) -> Failure {
        let refused = match error.kind() {
            ErrorKind::ProtocolError(error) => match error.kind() {
                AMQPErrorKind::Hard(AMQPHardError::INTERNALERROR) => {
                    is_policy(error.get_message().as_str())
                }
                AMQPErrorKind::Hard(
                    AMQPHardError::CONNECTIONFORCED | AMQPHardError::RESOURCEERROR,
                ) => false,
                _ => true,
            },
            // This is how TLS reports a certificate that is not accepted.
            ErrorKind::IOError(error) => {
                matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput)
            }
            ErrorKind::AuthProviderError(_) | ErrorKind::InvalidProtocolVersion(_) => true,
            _ => false,
        };
        let text = format!("RabbitMQ at {}: {error}", self.place);
        if refused { Failure::permanent(text) } else { text.into() }
    }
}

/// The broker has one code for its own passing faults and for features that it has turned off.
fn is_policy(reason: &str) -> bool {
    let words = ["deprecated", "not permitted", "not supported", "unsupported", "feature flag"];
    words.iter().any(|word| reason.contains(word))
}

impl Client {
    pub(super) async fn connect(address: &Address, name: &str) -> Result<Self, Failure> {
        let mut tls = None;
        if let Some(options) = &address.tls {
            tls = Some(options.read_files().await.map_err(Failure::permanent)?);
        }
        let timeout = address.uri.query.connection_timeout().unwrap_or(Duration::MAX);
        let line = Line { place: address.place(), timeout, inbound: Inbound::default() };
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        let connect = transport::connect(address, tls, properties, line.inbound.clone());
        let connection = line.request(connect).await?;
        let events = Mutex::new(connection.events_listener().boxed());
        Ok(Self { line, connection, events })
    }

    /// A request that times out once its own `progress` stands still, whatever else arrives.
    pub(super) async fn request_watching<T>(
        &self,
        reply: impl Future<Output = lapin::Result<T>>,
        progress: impl Fn() -> u64,
    ) -> Result<T, Failure> {
        self.line.request_watching(reply, progress).await
    }

    /// Where the broker is, fit for a log.
    pub(super) fn place(&self) -> &str {
        &self.line.place
    }

    pub(super) fn timeout(&self) -> Duration {
        self.line.timeout
    }

    pub(super) fn inbound(&self) -> &Inbound {
        &self.line.inbound
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connection.status().connected()
    }

    /// Whether a resource alarm keeps it from publishing.
    pub(super) fn is_blocked(&self) -> bool {
        self.connection.status().blocked()
    }

    /// The most bytes in one frame, and so in a message's properties.
    pub(super) fn frame_max(&self) -> usize {
        self.connection.configuration().frame_max() as usize
    }

    /// For a user that does not call [`poll_loss`](Self::poll_loss), or they would pile up.
    pub(super) fn discard_events(&self) {
        while self.events.lock().next().now_or_never().flatten().is_some() {}
    }

    pub(super) async fn request<T>(
        &self,
        reply: impl Future<Output = lapin::Result<T>>,
    ) -> Result<T, Failure> {
        self.line.request(reply).await
    }

    pub(super) fn failure(&self, error: &lapin::Error) -> Failure {
        self.line.failure(error)
    }

    pub(super) async fn channel(&self) -> Result<Channel, Failure> {
        self.request(self.connection.create_channel()).await
    }

    /// Declares and binds the queue, if the options say so. Gives its name, as the broker has it.
    pub(super) async fn declare(
        &self,
        channel: &Channel,
        plan: &Plan,
        queue: &ShortString,
    ) -> Result<ShortString, Failure> {
        let mut queue = queue.clone();
        if let Some((mut flags, arguments)) = plan.declare.clone() {
            // A name that the broker has made up cannot be declared.
            flags.passive |= queue != plan.queue;
            queue =
                self.request(channel.queue_declare(queue, flags, arguments)).await?.name().clone();
        }
        for (exchange, key, arguments) in plan.bindings.clone() {
            let flags = Default::default();
            self.request(channel.queue_bind(queue.clone(), exchange, key, flags, arguments))
                .await?;
        }
        Ok(queue)
    }

    /// Makes a request on a channel of its own, which a refusal closes. A refusal gives `None`.
    pub(super) async fn ask<T, F: Future<Output = lapin::Result<T>>>(
        &self,
        request: impl FnOnce(Channel) -> F,
    ) -> Result<Option<T>, Failure> {
        let channel = self.channel().await?;
        // Nobody wants its deliveries, and lapin might fail on one.
        drop(self.inbound().watch(channel.id()));
        match self.request(request(channel.clone())).await {
            Ok(reply) => {
                self.request(channel.close(REPLY_SUCCESS, "done".into())).await?;
                Ok(Some(reply))
            }
            Err(failure) if failure.is_permanent() && self.is_connected() => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    /// On a channel of its own, the hook cannot disturb the count of delivery tags.
    pub(super) async fn run(&self, hook: &Hook) -> Result<(), Failure> {
        let channel = self.channel().await?;
        let called = stage_core::isolate(Some(self.timeout()), async { hook(channel).await }).await;
        called.map_err(|error| Failure::permanent(format!("`after_connect` failed: {error}")))
    }

    /// Ready once the connection or this channel is lost.
    pub(super) fn poll_loss(&self, cx: &mut Context<'_>, channel: &Channel) -> Poll<Failure> {
        let mut events = self.events.lock();
        loop {
            match std::task::ready!(events.poll_next_unpin(cx)) {
                // It is about another channel.
                Some(Event::Error(error))
                    if error.is_amqp_soft_error() && channel.status().connected() => {}
                Some(Event::Error(error)) => return Poll::Ready(self.failure(&error)),
                Some(_) => {}
                None => {
                    return Poll::Ready(format!("RabbitMQ at {} has hung up", self.place()).into());
                }
            }
        }
    }

    pub(super) async fn close(&self) -> Result<(), Failure> {
        self.request(self.connection.close(REPLY_SUCCESS, "stopping".into())).await
    }
}
