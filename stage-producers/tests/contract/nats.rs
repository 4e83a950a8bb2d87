use crate::{source::*, support::*};
use async_nats::jetstream::{self, Context, consumer::pull, stream::Config};
use stage_producers::{
    nats::{self, Delivery, Nats, Options},
    publish::Publisher,
};
use std::time::Duration;

pub struct Stream {
    context: Context,
    name: String,
    options: Options,
    dead: Options,
}

impl Stream {
    fn with_place(&self) -> Options {
        self.options.clone().dead_letter_subject(format!("{}-dead", self.name))
    }
}

impl Source for Stream {
    type Data = Delivery;
    type Producer = Nats;

    const FACTS: Facts = Facts {
        // It prefetches only while acks come quickly.
        prefetch: Some(0),
        lease: Duration::from_secs(3),
        needs_text: false,
        server: Some(Server {
            name: "nats",
            port: "nats",
            behind_proxy: |_| String::new(),
            is_persistent: true,
            idle_writes: 2,
            too_large: (1 << 20) + 1,
        }),
    };

    fn shared_address() -> String {
        variable("STAGE_NATS_URL").trim_start_matches("nats://").to_owned()
    }

    async fn open(address: &str, name: &str) -> Self {
        let context = jetstream::new(async_nats::connect(address).await.unwrap());
        let options = Options::new().url(address).timeout(MS * 4000).backoff_max(MS * 200);
        let options = options.consumer("test").create(true).ack_wait(Self::FACTS.lease);
        let stream = async |name: String| {
            let config = Config { name: name.clone(), ..Config::default() };
            context.get_or_create_stream(config).await.unwrap();
            options.clone().stream(&name).subject(name)
        };
        let dead = stream(format!("{name}-dead")).await;
        let options = stream(name.into()).await;
        Self { context, name: name.into(), options, dead }
    }

    fn producer(&self) -> Nats {
        Nats::new(self.with_place())
    }

    fn producer_with(&self, policy: Policy) -> Nats {
        let options = if policy.has_place { self.with_place() } else { self.options.clone() };
        Nats::new(with_policy!(options, policy))
    }

    async fn limit_deliveries(&mut self) {
        let config = pull::Config {
            durable_name: Some("test".into()),
            ack_wait: Self::FACTS.lease,
            max_deliver: DELIVERY_LIMIT.into(),
            ..pull::Config::default()
        };
        self.context.create_consumer_on_stream(config, &self.name).await.unwrap();
    }

    fn body(data: &Delivery) -> Vec<u8> {
        data.body().to_vec()
    }

    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>> {
        read::<Self>(Nats::new(self.dead.clone()), count).await
    }

    /// The shared server asks for no login. The tests of NATS itself have one that does.
    fn misconfigured(&self) -> Vec<(Nats, &'static str)> {
        let options = || self.options.clone().username("user").password("s3cret");
        vec![
            (Nats::new(options().stream(unique())), "does not exist"),
            (Nats::new(options().consumer("other").create(false)), "no consumer `other`"),
            (Nats::new(options().url("http://user:s3cret@127.0.0.1")), "nats://"),
        ]
    }

    fn publisher(&self) -> Option<Publisher> {
        Some(nats::publisher(self.options.clone()).unwrap())
    }
}

contract!(Stream, server);
