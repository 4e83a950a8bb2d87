//! `docs/settings.md` lists exactly the keys that load, and each default that it gives as a value
//! changes nothing when it is set.

use crate::fixtures::settings_keys;
use serde::de::DeserializeOwned;
use stage_broadway::{Batch, Batcher, Pipeline, Settings, SettingsLoader};
use std::fmt::Debug;

/// The keys under a heading, each with its default if that is a value.
fn rows(heading: &str) -> Vec<(&'static str, Option<&'static str>)> {
    let section =
        include_str!("../../../docs/settings.md").split("\n## ").find(|it| it.starts_with(heading));
    let code = |cell: &'static str| cell.trim().strip_prefix('`')?.strip_suffix('`');
    let row = |line: &'static str| {
        let mut cells = line.split('|').skip(1);
        Some((code(cells.next()?)?, code(cells.next()?)))
    };
    section.unwrap().lines().filter_map(row).collect()
}

async fn check<T: DeserializeOwned + Debug + Default>(
    heading: &str,
    in_force: impl AsyncFn(T) -> String,
) {
    let rows = rows(heading);
    assert_eq!(settings_keys::<T>(&[]), rows.iter().map(|row| row.0.to_owned()).collect());
    let defaults = in_force(T::default()).await;
    for (key, value) in rows.into_iter().filter_map(|(key, value)| Some((key, value?))) {
        let variable = (format!("APP_{}", key.replace('.', "__")), value);
        let loaded = SettingsLoader::new().env_from("APP", [variable]).load().unwrap();
        assert_eq!(in_force(loaded).await, defaults, "the default of `{key}` is not {value}");
    }
}

#[tokio::test]
async fn the_pipeline_table_matches_the_code() {
    check("Pipeline", async |settings: Settings| {
        let batcher = Batcher::new("NAME", async |_: &mut Batch<()>| Ok(()));
        let pipeline = Pipeline::<()>::builder("table").process(async |_| Ok(()));
        let pipeline = pipeline.then("NAME", async |_| Ok(())).batcher(batcher);
        format!("{:?}", pipeline.settings(&settings).start().await.unwrap().settings())
    })
    .await;
}

#[cfg(feature = "rabbitmq")]
#[tokio::test]
async fn the_rabbitmq_table_matches_the_code() {
    use stage_producers::rabbitmq::{Connection, Options, RabbitMq};
    let required = Options::new().queue("q").connection(Connection::new().host("127.0.0.1"));
    // `Debug` hides the password, so the table's is compared with the one that the client assumes.
    let password = lapin::uri::AMQPUserInfo::default().password;
    assert!(rows("RabbitMQ").contains(&("connection.password", Some(&password))));
    check("RabbitMQ", async |options| {
        format!("{:?}", RabbitMq::new(required.clone().merge(options)))
    })
    .await;
}

#[cfg(feature = "sqs")]
#[tokio::test]
async fn the_sqs_table_matches_the_code() {
    use stage_producers::sqs::{Options, Sqs};
    check("SQS", async |options| {
        format!("{:?}", Sqs::new(Options::new().queue("q").merge(options)))
    })
    .await;
}

#[cfg(feature = "kafka")]
#[tokio::test]
async fn the_kafka_table_matches_the_code() {
    use stage_producers::kafka::{Kafka, Options};
    let required =
        Options::new().brokers("127.0.0.1").group("g").topic("t").username("u").password("p");
    check("Kafka", async |options| format!("{:?}", Kafka::new(required.clone().merge(options))))
        .await;
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn the_redis_table_matches_the_code() {
    use stage_producers::redis::{Options, Redis};
    let required = Options::new().url("redis://127.0.0.1").stream("s").group("g");
    check("Redis", async |options| format!("{:?}", Redis::new(required.clone().merge(options))))
        .await;
}

#[cfg(feature = "nats")]
#[tokio::test]
async fn the_nats_table_matches_the_code() {
    use stage_producers::nats::{Nats, Options};
    let required = Options::new().url("127.0.0.1").stream("s").consumer("c");
    check("NATS", async |options| format!("{:?}", Nats::new(required.clone().merge(options))))
        .await;
}
