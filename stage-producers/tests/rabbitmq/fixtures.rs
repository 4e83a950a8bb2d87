use futures::future::try_join_all;
use stage_broadway::{Pipeline, PipelineBuilder};
use stage_core::{Message, Stage, role::Producing, testing::ConsumerProbe};
use stage_producers::rabbitmq::{
    Delivery, Options, RabbitMq,
    lapin::{
        self, BasicProperties, Channel, Queue,
        options::QueueDeclareOptions,
        types::{AMQPValue, FieldTable},
    },
};
use std::{
    io::{Read, Seek},
    time::Duration,
};

pub const MS: Duration = Duration::from_millis(1);
pub type Probe = ConsumerProbe<Message<Delivery>>;

pub fn url() -> String {
    std::env::var("STAGE_AMQP_URL").expect("these tests need a broker; run `scripts/test`")
}

pub fn unique() -> String {
    format!("stage-test-{:x}", fastrand::u64(..))
}

/// Waits for something that another process brings about.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..6000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(MS * 10).await;
    }
    panic!("gave up waiting until {what}");
}

pub fn number(message: &Message<Delivery>) -> usize {
    str::from_utf8(&message.data.body).unwrap().parse().unwrap()
}

pub fn pipeline(options: Options) -> PipelineBuilder<Delivery> {
    Pipeline::builder("test").producer(RabbitMq::new(options))
}

pub async fn probed(producer: RabbitMq) -> (Stage<Producing<RabbitMq>>, Probe) {
    let stage = stage_core::producer(producer).start().await.unwrap();
    let probe = ConsumerProbe::new(&stage);
    (stage, probe)
}

pub async fn take(probe: &mut Probe, count: usize) -> Vec<Message<Delivery>> {
    probe.ask(count);
    let mut got = Vec::new();
    while got.len() < count {
        let more = probe.receive(count - got.len(), MS * 60_000).await.unwrap();
        assert!(!more.is_empty(), "only {} of {count} messages came", got.len());
        got.extend(more);
    }
    got
}

pub fn numbers(messages: &[Message<Delivery>]) -> Vec<usize> {
    messages.iter().map(number).collect()
}

pub async fn ack_all(messages: impl IntoIterator<Item = Message<Delivery>>) {
    for mut message in messages {
        message.ack().await.unwrap();
    }
}

/// Lets the broker's own clock run, for what must not happen meanwhile.
pub async fn let_pass(millis: u32) {
    tokio::time::sleep(MS * millis).await;
}

/// Runs `test` and gives what it logged.
pub async fn logged(test: impl Future<Output = ()>) -> String {
    let (mut log, mut text) = (tempfile::tempfile().unwrap(), String::new());
    // With only one subscriber about, `tracing` caches what other threads' lack of one says.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let subscriber =
        tracing_subscriber::fmt().with_ansi(false).with_writer(log.try_clone().unwrap());
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    test.await;
    log.rewind().and_then(|()| log.read_to_string(&mut text)).unwrap();
    text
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
