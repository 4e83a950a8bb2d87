pub use crate::support::*;
use futures::future::try_join_all;
use stage_broadway::{Pipeline, PipelineBuilder};
use stage_core::Message;
use stage_producers::rabbitmq::{
    Delivery, Options, RabbitMq,
    lapin::{
        self, BasicProperties, Channel, Queue,
        options::QueueDeclareOptions,
        types::{AMQPValue, FieldTable},
    },
};

pub fn url() -> String {
    variable("STAGE_AMQP_URL")
}

pub fn number(message: &Message<Delivery>) -> usize {
    str::from_utf8(&message.data.body).unwrap().parse().unwrap()
}

pub fn pipeline(options: Options) -> PipelineBuilder<Delivery> {
    Pipeline::builder("test").producer(RabbitMq::new(options))
}

pub fn numbers(messages: &[Message<Delivery>]) -> Vec<usize> {
    messages.iter().map(number).collect()
}

/// A queue, seen through a plain client.
pub struct TestQueue {
    pub name: String,
    pub url: String,
    pub channel: Channel,
}

impl TestQueue {
    pub async fn new() -> Self {
        Self::with(&url(), &[]).await
    }

    pub async fn with(url: &str, arguments: &[(&str, &str)]) -> Self {
        let queue = Self::undeclared(url, &unique()).await;
        queue.declare(arguments).await;
        queue
    }

    /// A quorum queue that gives up on a message at its third delivery, and where that then goes.
    pub async fn limited() -> (Self, Self) {
        let dead = Self::new().await;
        let arguments = [
            ("x-queue-type", "quorum"),
            ("x-delivery-limit", "2"),
            ("x-dead-letter-exchange", ""),
            ("x-dead-letter-routing-key", &dead.name),
        ];
        (Self::with(&url(), &arguments).await, dead)
    }

    pub async fn undeclared(url: &str, name: &str) -> Self {
        let connection = lapin::Connection::connect(url, Default::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(Default::default()).await.unwrap();
        Self { name: name.into(), url: url.into(), channel }
    }

    pub async fn declare(&self, arguments: &[(&str, &str)]) {
        let mut table = FieldTable::default();
        for &(name, text) in arguments {
            let typed = text.parse().map(AMQPValue::LongLongInt).ok();
            let typed = typed.or(text.parse().map(AMQPValue::Boolean).ok());
            table.insert(name.into(), typed.unwrap_or(AMQPValue::LongString(text.into())));
        }
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        self.channel.queue_declare(self.name.as_str().into(), durable, table).await.unwrap();
    }

    pub async fn delete(&self) {
        self.channel.queue_delete(self.name.as_str().into(), Default::default()).await.unwrap();
    }

    pub fn options(&self) -> Options {
        Options::new()
            .connection(&self.url)
            .queue(&self.name)
            .backoff_min(MS * 20)
            .backoff_max(MS * 200)
            .requeue_min(MS * 50)
            .requeue_max(MS * 100)
    }

    pub async fn publish_to(
        &self,
        exchange: &str,
        key: &str,
        body: String,
        properties: BasicProperties,
    ) -> lapin::Result<()> {
        let (exchange, key) = (exchange.into(), key.into());
        let confirm = self.channel.basic_publish(
            exchange,
            key,
            Default::default(),
            body.as_bytes(),
            properties,
        );
        assert!(confirm.await?.await?.is_ack());
        Ok(())
    }

    pub async fn publish(&self, numbers: std::ops::Range<usize>) {
        let persistent = || BasicProperties::default().with_delivery_mode(2);
        let publish = |n: usize| self.publish_to("", &self.name, n.to_string(), persistent());
        try_join_all(numbers.map(publish)).await.unwrap();
    }

    pub async fn state(&self) -> Queue {
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        self.channel
            .queue_declare(self.name.as_str().into(), passive, Default::default())
            .await
            .unwrap()
    }

    pub async fn until_ready(&self, count: u32) {
        eventually(&format!("{count} are ready"), async || {
            self.state().await.message_count() == count
        })
        .await;
    }

    pub async fn until_consumers(&self, count: u32) {
        eventually(&format!("{count} consume"), async || {
            self.state().await.consumer_count() == count
        })
        .await;
    }

    /// Removes what is ready.
    pub async fn drain(&self) -> Vec<usize> {
        let (mut got, no_ack) = (Vec::new(), lapin::options::BasicGetOptions { no_ack: true });
        while let Some(it) =
            self.channel.basic_get(self.name.as_str().into(), no_ack).await.unwrap()
        {
            got.push(str::from_utf8(&it.delivery.data).unwrap().parse().unwrap());
        }
        got
    }
}
