pub use crate::support::*;
use futures::future::try_join_all;
use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    client::DefaultClientContext,
    consumer::{BaseConsumer, CommitMode, Consumer},
    producer::{FutureProducer, FutureRecord, Producer},
};
use stage_broadway::{Pipeline, PipelineBuilder};
use stage_core::Message;
use stage_producers::kafka::{Delivery, Kafka, Options, Order};
use std::{ops::Range, sync::Arc, time::Duration};

pub const WAIT: Duration = Duration::from_secs(60);

pub fn number(message: &Message<Delivery>) -> usize {
    str::from_utf8(message.data.payload().unwrap()).unwrap().parse().unwrap()
}

pub fn numbers(messages: &[Message<Delivery>]) -> Vec<usize> {
    messages.iter().map(number).collect()
}

pub fn pipeline(options: Options) -> PipelineBuilder<Delivery> {
    Pipeline::builder("test").producer(Kafka::new(options))
}

pub fn header<'a>(record: &'a Delivery, name: &str) -> &'a str {
    str::from_utf8(record.header(name).unwrap()).unwrap()
}

/// A topic and a group of the same name, seen through plain clients.
pub struct Topic {
    pub name: String,
    pub brokers: String,
    pub partitions: i32,
    pub producer: FutureProducer,
    pub admin: AdminClient<DefaultClientContext>,
    group: Arc<BaseConsumer>,
}

pub fn config(brokers: &str) -> ClientConfig {
    // A plain client must not be the first to use OpenSSL; see "Exiting" in docs/kafka.md.
    openssl_sys::init();
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers);
    config
}

impl Topic {
    pub async fn new(partitions: i32) -> Self {
        Self::at(&variable("STAGE_KAFKA_BROKERS"), &unique(), partitions, &[]).await
    }

    pub fn existing(brokers: &str, name: &str, partitions: i32) -> Self {
        Self {
            name: name.into(),
            brokers: brokers.into(),
            partitions,
            producer: config(brokers).set("enable.idempotence", "true").create().unwrap(),
            admin: config(brokers).create().unwrap(),
            group: Arc::new(config(brokers).set("group.id", name).create().unwrap()),
        }
    }

    pub async fn at(brokers: &str, name: &str, partitions: i32, settings: &[(&str, &str)]) -> Self {
        let topic = Self::existing(brokers, name, partitions);
        let new = NewTopic::new(name, partitions, TopicReplication::Fixed(1));
        let new = settings.iter().fold(new, |new, (name, value)| new.set(name, value));
        topic.admin.create_topics([&new], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        topic.until_partitions(partitions).await;
        topic
    }

    /// The same topic, with the commits of another group.
    pub fn read_by(self, group: &str) -> Self {
        Self {
            group: Arc::new(config(&self.brokers).set("group.id", group).create().unwrap()),
            ..self
        }
    }

    /// All that it has now.
    pub async fn records(&self) -> Vec<Delivery> {
        let end =
            |number| self.producer.client().fetch_watermarks(&self.name, number, WAIT).unwrap().1;
        let count = (0..self.partitions).map(end).sum::<i64>() as usize;
        let options = self.options().group(unique()).order(Order::None);
        let (_stage, mut probe) = probed(Kafka::new(options)).await;
        let messages = take(&mut probe, count).await;
        let records = messages.iter().map(|message| message.data.clone()).collect();
        ack_all(messages).await;
        records
    }

    pub async fn until_partitions(&self, count: i32) {
        eventually("the partitions are there", async || {
            let metadata = self.producer.client().fetch_metadata(Some(&self.name), WAIT).unwrap();
            metadata.topics()[0].partitions().len() == count as usize
        })
        .await;
    }

    pub fn options(&self) -> Options {
        (Options::new().brokers(&self.brokers).group(&self.name).topic(&self.name))
            .commit_interval(MS * 100)
            .requeue_min(MS * 50)
            .requeue_max(MS * 400)
            .property("heartbeat.interval.ms", 300)
    }

    /// Writes each number, with its remainder by `keys` as its key and that key's partition.
    pub async fn publish_keyed(&self, numbers: Range<usize>, keys: usize) {
        let send = |number: usize| {
            let (payload, key) = (number.to_string(), (number % keys).to_string());
            let partition = (number % keys) as i32 % self.partitions;
            let record =
                FutureRecord::to(&self.name).partition(partition).key(&key).payload(&payload);
            self.producer.send_result(record).unwrap()
        };
        assert!(try_join_all(numbers.map(send)).await.unwrap().iter().all(Result::is_ok));
    }

    /// Each number has a key of its own.
    pub async fn publish(&self, numbers: Range<usize>) {
        self.publish_keyed(numbers, usize::MAX).await;
    }

    pub fn list(&self, partition: i32, offset: Offset) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.name, partition, offset).unwrap();
        list
    }

    /// The group's offset and its metadata.
    pub async fn commit_of(&self, partition: i32) -> Option<(i64, String)> {
        let (group, list) = (self.group.clone(), self.list(partition, Offset::Invalid));
        let list = tokio::task::spawn_blocking(move || group.committed_offsets(list, WAIT));
        let list = list.await.unwrap().ok()?;
        let element = list.elements().remove(0);
        let Offset::Offset(offset) = element.offset() else { return None };
        Some((offset, element.metadata().into()))
    }

    pub async fn committed(&self, partition: i32) -> Option<i64> {
        self.commit_of(partition).await.map(|commit| commit.0)
    }

    pub async fn until_committed(&self, partition: i32, offset: i64) {
        let what = format!("{offset} is committed in partition {partition}");
        eventually(&what, async || self.committed(partition).await == Some(offset)).await;
    }

    /// Commits as another client would.
    pub fn commit(&self, offset: i64, metadata: &str) {
        let list = self.list(0, Offset::Offset(offset));
        list.elements()[0].set_metadata(metadata);
        self.group.commit(&list, CommitMode::Sync).unwrap();
    }
}
