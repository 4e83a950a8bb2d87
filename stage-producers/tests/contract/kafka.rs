use crate::{source::*, support::*};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use stage_producers::{
    kafka::{self, Delivery, Kafka, Options},
    publish::{Outgoing, Publisher},
};
use std::time::Duration;

pub struct Topic {
    connection: Options,
    name: String,
}

impl Topic {
    fn options(&self) -> Options {
        self.connection.clone().group(&self.name).topic(&self.name)
    }

    fn dead(&self) -> String {
        format!("{}-dead", self.name)
    }
}

impl Source for Topic {
    type Data = Delivery;
    type Producer = Kafka;

    const FACTS: Facts = Facts {
        prefetch: None,
        lease: Duration::from_secs(4),
        needs_text: false,
        server: Some(Server {
            name: "kafka",
            port: "kafka",
            behind_proxy: |proxy| format!("advertised.listeners=PLAINTEXT://{proxy}\n"),
            is_persistent: true,
            idle_writes: 14,
            too_large: 2 << 20,
        }),
    };

    fn shared_address() -> String {
        variable("STAGE_KAFKA_BROKERS")
    }

    async fn open(address: &str, name: &str) -> Self {
        let connection = (Options::new().brokers(address).commit_interval(MS * 200))
            .requeue_min(MS * 200)
            .property("session.timeout.ms", 4000)
            .property("heartbeat.interval.ms", 500)
            .property("socket.timeout.ms", 5000)
            .property("socket.connection.setup.timeout.ms", 5000)
            .property("reconnect.backoff.max.ms", 500);
        let topic = Self { connection, name: name.into() };
        // A plain client must not be the first to use OpenSSL; see "Exiting" in docs/kafka.md.
        openssl_sys::init();
        let mut config = rdkafka::ClientConfig::new();
        let admin: AdminClient<_> = config.set("bootstrap.servers", address).create().unwrap();
        let names = [topic.name.clone(), topic.dead()];
        let new = names.each_ref().map(|name| NewTopic::new(name, 2, TopicReplication::Fixed(1)));
        admin.create_topics(&new, &AdminOptions::new()).await.unwrap();
        eventually("the topics are there", async || {
            let metadata = admin.inner().fetch_metadata(None, MS * 60_000).unwrap();
            names.iter().all(|name| metadata.topics().iter().any(|it| it.name() == name))
        })
        .await;
        topic
    }

    fn producer(&self) -> Kafka {
        Kafka::new(self.options().dead_letter_topic(self.dead()))
    }

    fn producer_with(&self, policy: Policy) -> Kafka {
        let options = with_policy!(self.options(), policy);
        Kafka::new(if policy.has_place { options.dead_letter_topic(self.dead()) } else { options })
    }

    fn body(data: &Delivery) -> Vec<u8> {
        data.payload().unwrap().into()
    }

    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>> {
        read::<Self>(Kafka::new(self.connection.clone().group(unique()).topic(self.dead())), count)
            .await
    }

    fn misconfigured(&self) -> Vec<(Kafka, &'static str)> {
        vec![
            (Kafka::new(self.options().topic("nowhere")), "no topic `nowhere`"),
            (Kafka::new(self.options().username("u").password("s3cret")), "SASL"),
        ]
    }

    fn publisher(&self) -> Option<Publisher> {
        Some(kafka::publisher(self.options()).unwrap())
    }

    async fn publish(&self, bodies: Vec<Vec<u8>>) {
        let keyed = bodies.into_iter().map(|body| Outgoing::new(body).with_key(unique()));
        for result in self.publisher().unwrap().publish_many(keyed).await {
            result.unwrap();
        }
    }
}

contract!(Topic, server);
