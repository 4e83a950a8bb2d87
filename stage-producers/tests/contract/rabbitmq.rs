use crate::{source::*, support::*};
use stage_producers::{
    publish::Publisher,
    rabbitmq::{self, Connection, Declare, Delivery, Options, RabbitMq, lapin::uri::AMQPUri},
};
use std::time::Duration;

pub struct Queue {
    options: Options,
    dead: Options,
}

impl Source for Queue {
    type Data = Delivery;
    type Producer = RabbitMq;

    const FACTS: Facts = Facts {
        prefetch: Some(50),
        // Twice the heartbeat.
        lease: Duration::from_secs(4),
        needs_text: false,
        server: Some(Server {
            name: "rabbitmq",
            port: "amqp",
            behind_proxy: |_| String::new(),
            is_persistent: true,
            idle_writes: 2,
            too_large: 17 << 20,
        }),
    };

    fn shared_address() -> String {
        let place = variable("STAGE_AMQP_URL").parse::<AMQPUri>().unwrap().authority;
        format!("{}:{}", place.host, place.port)
    }

    async fn open(address: &str, name: &str) -> Self {
        let (host, port) = address.rsplit_once(':').unwrap();
        let connection =
            Connection::from(variable("STAGE_AMQP_URL")).host(host).port(port.parse().unwrap());
        let options = Options::new().connection(connection.heartbeat(MS * 2000).timeout(MS * 5000));
        let (options, durable) =
            (options.backoff_max(MS * 200).requeue_min(MS * 200), Declare::new().durable(true));
        let dead = options.clone().queue(format!("{name}-dead")).declare(durable.clone());
        let declare = durable
            .argument("x-dead-letter-exchange", "")
            .argument("x-dead-letter-routing-key", format!("{name}-dead"));
        let (stage, probe) = probed(RabbitMq::new(dead.clone())).await;
        stop::<Self>((stage, probe)).await;
        Self { options: options.queue(name).declare(declare), dead }
    }

    fn producer(&self) -> RabbitMq {
        RabbitMq::new(self.options.clone().prefetch_count(50))
    }

    fn producer_with(&self, policy: Policy) -> RabbitMq {
        let options = with_policy!(self.options.clone(), policy);
        RabbitMq::new(if policy.has_place {
            options
        } else {
            options.has_dead_letter_exchange(false)
        })
    }

    async fn limit_deliveries(&mut self) {
        let declare = Declare::new()
            .argument("x-queue-type", "quorum")
            .argument("x-delivery-limit", i64::from(DELIVERY_LIMIT));
        self.options = self.options.clone().merge(Options::new().declare(declare));
    }

    fn body(data: &Delivery) -> Vec<u8> {
        data.body.clone()
    }

    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>> {
        read::<Self>(RabbitMq::new(self.dead.clone()), count).await
    }

    fn misconfigured(&self) -> Vec<(RabbitMq, &'static str)> {
        let with = |over| RabbitMq::new(self.options.clone().merge(over));
        vec![
            (
                with(Options::new().queue(unique()).declare(Declare::new().passive(true))),
                "NOT_FOUND",
            ),
            (
                with(Options::new().connection(Connection::new().password("s3cret"))),
                "ACCESS_REFUSED",
            ),
        ]
    }

    fn publisher(&self) -> Option<Publisher> {
        Some(rabbitmq::publisher(self.options.clone()).unwrap())
    }
}

contract!(Queue, server);
