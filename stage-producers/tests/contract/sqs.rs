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

    fn sqs(&self, options: Options) -> Sqs {
        Sqs::new(options).client(self.client.clone())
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
}

contract!(Queue, server);
