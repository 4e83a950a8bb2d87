//! Moves messages from one broker to another. Turn on the features of both.

use clap::{Parser, ValueEnum};
use stage_broadway::{Batcher, Message, Pipeline, Producer};
#[cfg(feature = "kafka")]
use stage_producers::kafka;
#[cfg(feature = "nats")]
use stage_producers::nats;
use stage_producers::publish::{Outgoing, Publisher};
#[cfg(feature = "rabbitmq")]
use stage_producers::rabbitmq;
#[cfg(feature = "redis")]
use stage_producers::redis;
#[cfg(feature = "sqs")]
use stage_producers::sqs;
use std::{error::Error, process::ExitCode};

/// Publishes each message of one broker to another, and acknowledges it once that has confirmed.
/// Runs until SIGINT or SIGTERM.
#[derive(Parser)]
struct Args {
    /// The kind of broker to read from.
    #[arg(long)]
    from: Broker,
    /// Its URL, or Kafka's brokers. SQS needs none.
    #[arg(long, default_value = "")]
    from_url: String,
    /// The queue, topic or stream to read.
    #[arg(long)]
    from_name: String,
    /// The consumer group, or the consumer of a NATS stream.
    #[arg(long, default_value = "relay")]
    group: String,
    /// The kind of broker to publish to.
    #[arg(long)]
    to: Broker,
    /// Its URL, or Kafka's brokers. SQS needs none.
    #[arg(long, default_value = "")]
    to_url: String,
    /// The queue, topic, stream or subject to publish to.
    #[arg(long)]
    to_name: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum Broker {
    #[cfg(feature = "kafka")]
    Kafka,
    #[cfg(feature = "nats")]
    Nats,
    #[cfg(feature = "rabbitmq")]
    Rabbitmq,
    #[cfg(feature = "redis")]
    Redis,
    #[cfg(feature = "sqs")]
    Sqs,
}

/// A message that the target does not confirm stays at the source, and is tried again.
async fn relay<T>(
    source: impl Producer<Event = Message<T>>,
    target: Publisher,
) -> Result<(), Box<dyn Error>>
where
    T: Send + 'static,
    for<'a> &'a T: Into<Outgoing>,
{
    let pipeline = Pipeline::builder("relay")
        .producer(source)
        .process(async |message| Ok((&message.data).into()))
        .batcher(Batcher::sink("publish", target))
        .stop_on_signal()
        .start()
        .await?;
    println!("{} messages relayed", pipeline.join().await?.succeeded);
    Ok(())
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    #[allow(unused_variables, reason = "not every broker has a URL")]
    let (url, name) = (args.to_url, args.to_name);
    let target = match args.to {
        #[cfg(feature = "kafka")]
        Broker::Kafka => kafka::publisher(kafka::Options::new().brokers(url).topic(name))?,
        #[cfg(feature = "nats")]
        Broker::Nats => nats::publisher(nats::Options::new().url(url).subject(name))?,
        #[cfg(feature = "rabbitmq")]
        Broker::Rabbitmq => {
            rabbitmq::publisher(rabbitmq::Options::new().connection(url).queue(name))?
        }
        #[cfg(feature = "redis")]
        Broker::Redis => redis::publisher(redis::Options::new().url(url).stream(name))?,
        #[cfg(feature = "sqs")]
        Broker::Sqs => sqs::publisher(sqs::Options::new().queue(name))?,
    };
    #[allow(unused_variables, reason = "not every broker has a URL and groups")]
    let (url, name, group) = (args.from_url, args.from_name, args.group);
    match args.from {
        #[cfg(feature = "kafka")]
        Broker::Kafka => {
            let options = kafka::Options::new().brokers(url).topic(name).group(group);
            relay(kafka::Kafka::new(options), target).await
        }
        #[cfg(feature = "nats")]
        Broker::Nats => {
            let options = nats::Options::new().url(url).stream(name).consumer(group).create(true);
            relay(nats::Nats::new(options), target).await
        }
        #[cfg(feature = "rabbitmq")]
        Broker::Rabbitmq => {
            let options = rabbitmq::Options::new().connection(url).queue(name);
            relay(rabbitmq::RabbitMq::new(options), target).await
        }
        #[cfg(feature = "redis")]
        Broker::Redis => {
            let options = redis::Options::new().url(url).stream(name).group(group);
            relay(redis::Redis::new(options), target).await
        }
        #[cfg(feature = "sqs")]
        Broker::Sqs => relay(sqs::Sqs::new(sqs::Options::new().queue(name)), target).await,
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    stage_examples::report(run(Args::parse())).await
}
