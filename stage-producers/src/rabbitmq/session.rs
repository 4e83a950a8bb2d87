use super::{
    Delivery,
    acks::{Acks, growing_hold},
    plan::Plan,
};
use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, stream::BoxStream};
use lapin::{
    Channel, ConnectionProperties, Consumer, DefaultConnectionBuilder, ErrorKind, Event,
    protocol::{AMQPErrorKind, AMQPHardError, constants::REPLY_SUCCESS},
    tcp::OwnedTLSConfig,
    types::ShortString,
    uri::AMQPUri,
};
use stage_core::{Acker, Action, Failure, Lease, Message};
use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

pub(super) type Hook =
    Arc<dyn Fn(Channel) -> BoxFuture<'static, Result<(), Failure>> + Send + Sync>;

/// One connection and its channel. When it is dropped, the broker takes back what is unsettled.
pub(super) struct Session {
    pub(super) plan: Plan,
    /// Where the broker is, fit for a log.
    pub(super) place: String,
    timeout: Duration,
    connection: lapin::Connection,
    events: BoxStream<'static, Event>,
    channel: Channel,
    /// The queue's name, as the broker has it.
    queue: ShortString,
    /// With its tag.
    consumer: Option<(Consumer, ShortString)>,
    /// The consumer is cancelled, but has deliveries left.
    pub(super) cancelled: bool,
    acker: Acker<Acks>,
    lease: Lease,
}

/// Bounds a request, and says where it failed. The failure is permanent if the broker refused.
async fn request<T>(
    place: &str,
    timeout: Duration,
    request: impl Future<Output = lapin::Result<T>>,
) -> Result<T, Failure> {
    let silent = |_| format!("RabbitMQ at {place} did not answer within {timeout:?}");
    tokio::time::timeout(timeout, request)
        .await
        .map_err(silent)?
        .map_err(|error| failure(place, &error))
}

fn failure(place: &str, error: &lapin::Error) -> Failure {
    let refused = match error.kind() {
        ErrorKind::ProtocolError(error) => {
            use AMQPHardError::*;
            !matches!(
                error.kind(),
                AMQPErrorKind::Hard(CONNECTIONFORCED | INTERNALERROR | RESOURCEERROR)
            )
        }
        // This is how TLS reports a certificate that is not accepted.
        ErrorKind::IOError(error) => {
            matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput)
        }
        ErrorKind::AuthProviderError(_) | ErrorKind::InvalidProtocolVersion(_) => true,
        _ => false,
    };
    let text = format!("RabbitMQ at {place}: {error}");
    if refused { Failure::permanent(text) } else { text.into() }
}

impl Session {
    pub(super) async fn open(
        plan: Plan,
        uri: AMQPUri,
        tls: OwnedTLSConfig,
        name: &str,
        hook: Option<&Hook>,
    ) -> Result<Self, Failure> {
        let place = format!("{}:{}", uri.authority.host, uri.authority.port);
        let timeout = uri.query.connection_timeout().unwrap_or(Duration::MAX);
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        let builder = DefaultConnectionBuilder::new()?
            .with_uri(uri)
            .with_properties(properties)
            .with_tls_config(tls);
        let connection = request(&place, timeout, builder.connect()).await?;
        if let Some(hook) = hook {
            // On a channel of its own, the hook cannot disturb the count of delivery tags.
            let channel = request(&place, timeout, connection.create_channel()).await?;
            let called = stage_core::isolate(Some(timeout), async { hook(channel).await }).await;
            called
                .map_err(|error| Failure::permanent(format!("`after_connect` failed: {error}")))?;
        }
        let events = connection.events_listener().boxed();
        let channel = request(&place, timeout, connection.create_channel()).await?;
        request(&place, timeout, channel.basic_qos(plan.prefetch_count, Default::default()))
            .await?;
        let acker = Acker::new(Acks::new(channel.clone()))
            .on_success(plan.on_success)
            .on_failure(plan.on_failure);
        let (queue, lease, consumer, cancelled) = (plan.queue.clone(), Lease::new(), None, false);
        let mut session = Self {
            plan,
            place,
            timeout,
            connection,
            events,
            channel,
            queue,
            consumer,
            cancelled,
            acker,
            lease,
        };
        session.declare().await?;
        Ok(session)
    }

    async fn declare(&mut self) -> Result<(), Failure> {
        let Self { plan, place, timeout, channel, queue, .. } = self;
        if let Some((flags, arguments)) = plan.declare.clone() {
            let declare = channel.queue_declare(plan.queue.clone(), flags, arguments);
            *queue = request(place, *timeout, declare).await?.name().clone();
        }
        for (exchange, key, arguments) in plan.bindings.clone() {
            let bind =
                channel.queue_bind(queue.clone(), exchange, key, Default::default(), arguments);
            request(place, *timeout, bind).await?;
        }
        Ok(())
    }

    pub(super) fn has_consumer(&self) -> bool {
        self.consumer.is_some()
    }

    pub(super) async fn consume(&mut self) -> Result<(), Failure> {
        let (tag, flags, arguments) = self.plan.consume.clone();
        let consume = self.channel.basic_consume(self.queue.clone(), tag, flags, arguments);
        let consumer = request(&self.place, self.timeout, consume).await?;
        let tag = consumer.tag();
        (self.consumer, self.cancelled) = (Some((consumer, tag)), false);
        Ok(())
    }

    /// What the broker sent before its cancel-ok can still be received.
    pub(super) async fn cancel(&mut self) -> Result<(), Failure> {
        let Some((_, tag)) = self.consumer.as_ref().filter(|_| !self.cancelled) else {
            return Ok(());
        };
        self.cancelled = true;
        let cancel = self.channel.basic_cancel(tag.clone(), Default::default());
        request(&self.place, self.timeout, cancel).await
    }

    /// Waits for deliveries, the end of the consumer, or the loss of the channel. Cancelling it
    /// loses nothing. True means that the broker has cancelled the consumer.
    pub(super) async fn receive(
        &mut self,
        into: &mut Vec<Message<Delivery>>,
    ) -> Result<bool, Failure> {
        tokio::task::coop::cooperative(poll_fn(|cx| self.poll_receive(cx, into))).await
    }

    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        into: &mut Vec<Message<Delivery>>,
    ) -> Poll<Result<bool, Failure>> {
        while into.len() < crate::MAX_PER_CALL
            && let Some((consumer, tag)) = &mut self.consumer
            && let Poll::Ready(next) = Pin::new(consumer).poll_next(cx)
        {
            let Some(next) = next else {
                self.consumer = None;
                return Poll::Ready(Ok(!self.cancelled));
            };
            let delivery = Delivery::from_amqp(
                next.map_err(|error| failure(&self.place, &error))?,
                tag.as_str(),
            );
            let (tag, again) = (delivery.delivery_tag, delivery.redelivered);
            self.acker.acknowledger().delivered(tag);
            let hold = growing_hold(&delivery).filter(|_| self.plan.on_failure == Action::Requeue);
            let mut message = self.acker.message(delivery, tag).with_redelivered(again);
            hold.into_iter().for_each(|hold| message.on_failure(Action::RequeueAfter(hold)));
            into.push(message.with_lease(self.lease.clone()));
        }
        if !into.is_empty() {
            return Poll::Ready(Ok(false));
        }
        // With no consumer, only the connection's events tell of a loss.
        while let Poll::Ready(event) = self.events.poll_next_unpin(cx) {
            match event {
                // It may be about a channel that the hook has kept.
                Some(Event::Error(error))
                    if error.is_amqp_soft_error() && self.channel.status().connected() => {}
                Some(Event::Error(error)) => return Poll::Ready(Err(failure(&self.place, &error))),
                None => {
                    return Poll::Ready(Err(
                        format!("RabbitMQ at {} has hung up", self.place).into()
                    ));
                }
                Some(_) => {}
            }
        }
        Poll::Pending
    }

    /// The broker has cancelled the consumer, so the queue may be gone. The channel is still good.
    pub(super) async fn recover_from_cancel(&mut self) -> Result<(), Failure> {
        tracing::warn!(broker = self.place, queue = %self.queue, "the broker cancelled the consumer");
        self.declare().await
    }

    /// Waits for every message to be settled, and for the broker to have heard of it.
    pub(super) async fn close(self) -> Result<(), Failure> {
        self.acker.settled().await;
        let close = async {
            self.acker.acknowledger().hurry().await;
            self.channel.close(REPLY_SUCCESS, "stopping".into()).await?;
            self.connection.close(REPLY_SUCCESS, "stopping".into()).await
        };
        request(&self.place, self.timeout, close).await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.lease.mark_lost();
        drop(self.acker.acknowledger().hurry());
        // Unsettled messages keep the channel alive, and the broker would wait for them.
        if self.connection.status().connected()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let (channel, timeout) = (self.channel.clone(), self.timeout);
            let close = async move { channel.close(REPLY_SUCCESS, "giving up".into()).await };
            runtime.spawn(tokio::time::timeout(timeout, close).map(drop));
        }
    }
}
