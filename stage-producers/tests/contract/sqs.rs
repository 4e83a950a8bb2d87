use crate::{source::*, support::*};
use stage_producers::{
    publish::Publisher,
    sqs::{
        self, Delivery, Options, Sqs,
        aws_sdk_sqs::{Client, Config, config},
    },
};
use std::time::Duration;

pub struct Queue {
    client: Client,
    name: String,
}

impl Queue {
    fn options(&self, suffix: &str) -> Options {
        (Options::new().queue(format!("{}{suffix}", self.name)).wait_time(MS * 1000))
            .visibility_timeout(Self::FACTS.lease)
            .request_timeout(MS * 5000)
            .backoff_max(MS * 200)
    }

    /// The emulator takes no lock for a receive, so two that overlap can get the same message. SQS
    /// allows such a repeat, but these tests look for those that the producer causes.
    fn sqs(&self, options: Options) -> Sqs {
        Sqs::new(options.concurrent_receives(1)).client(self.client.clone())
    }
}

impl Source for Queue {
    type Data = Delivery;
    type Producer = Sqs;

    const FACTS: Facts = Facts {
        prefetch: Some(0),
        lease: Duration::from_secs(4),
        needs_text: true,
        server: Some(Server {
            name: "sqs",
            port: "sqs",
            behind_proxy: |_| String::new(),
            is_persistent: false,
            idle_writes: 2,
            too_large: 2 << 20,
        }),
    };

    fn shared_address() -> String {
        variable("AWS_ENDPOINT_URL").replace("http://", "")
    }

    async fn open(address: &str, name: &str) -> Self {
        assert!(address.starts_with("127.0.0.1:"), "these tests run only against the emulator");
        let config = (Config::builder().behavior_version_latest())
            .endpoint_url(format!("http://{address}"))
            .region(config::Region::new("us-east-1"))
            .credentials_provider(config::Credentials::new("test", "s3cret", None, None, "test"));
        let client = Client::from_conf(config.build());
        for name in [name.into(), format!("{name}-dead")] {
            client.create_queue().queue_name(name).send().await.unwrap();
        }
        Self { client, name: name.into() }
    }

    fn producer(&self) -> Sqs {
        self.sqs(self.options("").dead_letter_queue(format!("{}-dead", self.name)))
    }

    fn producer_with(&self, policy: Policy) -> Sqs {
        let options = with_policy!(self.options(""), policy);
        let dead = format!("{}-dead", self.name);
        self.sqs(if policy.has_place { options.dead_letter_queue(dead) } else { options })
    }

    async fn limit_deliveries(&mut self) {
        let arn = format!("arn:aws:sqs:us-east-1:123456789012:{}-dead", self.name);
        let policy =
            serde_json::json!({"deadLetterTargetArn": arn, "maxReceiveCount": DELIVERY_LIMIT});
        let found = self.client.get_queue_url().queue_name(&self.name).send().await.unwrap();
        let request = self.client.set_queue_attributes().set_queue_url(found.queue_url);
        request.attributes("RedrivePolicy".into(), policy.to_string()).send().await.unwrap();
    }

    fn body(data: &Delivery) -> Vec<u8> {
        data.body.clone().into()
    }

    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>> {
        read::<Self>(self.sqs(self.options("-dead")), count).await
    }

    /// The emulator takes any login.
    fn misconfigured(&self) -> Vec<(Sqs, &'static str)> {
        vec![(self.sqs(self.options("-nowhere")), "-nowhere")]
    }

    fn publisher(&self) -> Option<Publisher> {
        Some(sqs::publisher_with_client(self.options(""), self.client.clone()).unwrap())
    }

    /// The short timeout is for the tests of faults. A busy emulator can take longer to be filled.
    async fn publish(&self, bodies: Vec<Vec<u8>>) {
        let patient = self.options("").request_timeout(MS * 120_000);
        let publisher = sqs::publisher_with_client(patient, self.client.clone()).unwrap();
        for result in publisher.publish_many(bodies).await {
            result.unwrap();
        }
    }
}

contract!(Queue, server);
