use crate::{source::*, support::*};
use stage_producers::{
    publish::Publisher,
    redis::{self, Delivery, Options, Redis},
};
use std::time::Duration;

pub struct Stream {
    url: String,
    name: String,
    is_limited: bool,
}

impl Stream {
    fn options(&self, suffix: &str) -> Options {
        (Options::new().url(&self.url).stream(format!("{}{suffix}", self.name)).group("test"))
            .claim_after(Self::FACTS.lease)
            .timeout(MS * 3000)
            .backoff_max(MS * 200)
    }
}

impl Source for Stream {
    type Data = Delivery;
    type Producer = Redis;

    const FACTS: Facts = Facts {
        // It reads ahead only while demand is quick.
        prefetch: Some(0),
        lease: Duration::from_secs(2),
        needs_text: false,
        server: Some(Server {
            name: "redis",
            port: "redis",
            behind_proxy: |_| String::new(),
            is_persistent: true,
            idle_writes: 2,
            too_large: 65 << 20,
        }),
    };

    fn shared_address() -> String {
        variable("STAGE_REDIS_URL").replace("redis://", "")
    }

    async fn open(address: &str, name: &str) -> Self {
        Self { url: format!("redis://{address}"), name: name.into(), is_limited: false }
    }

    fn producer(&self) -> Redis {
        Redis::new(self.options("").dead_letter_stream(format!("{}-dead", self.name)))
    }

    fn producer_with(&self, policy: Policy) -> Redis {
        let mut options = with_policy!(self.options(""), policy);
        if policy.has_place {
            options = options.dead_letter_stream(format!("{}-dead", self.name));
        }
        Redis::new(if self.is_limited { options.max_deliveries(DELIVERY_LIMIT) } else { options })
    }

    async fn limit_deliveries(&mut self) {
        self.is_limited = true;
    }

    fn body(data: &Delivery) -> Vec<u8> {
        data.body().into()
    }

    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>> {
        read::<Self>(Redis::new(self.options("-dead")), count).await
    }

    fn misconfigured(&self) -> Vec<(Redis, &'static str)> {
        let at = |url: String| Redis::new(self.options("").url(url));
        vec![
            (at(self.url.replace("//", "//nobody:s3cret@")), "password"),
            (at(format!("{}/99", self.url)), "database"),
        ]
    }

    fn publisher(&self) -> Option<Publisher> {
        Some(redis::publisher(self.options("")).unwrap())
    }
}

contract!(Stream, server);
