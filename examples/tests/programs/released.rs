//! Names that no compiler checks. Each that `compat/names.txt` lists must still exist.
//!
//! With `--nocapture` these tests print today's names, for a release to add.

use crate::fixtures::*;
use serde_json::Value;
use stage_broadway::{Batch, Batcher, Message, Pipeline, Producer, Settings};
use std::{
    collections::BTreeSet,
    io::{Read, Seek},
    sync::Arc,
};

fn assert_kept(kind: &str, today: impl IntoIterator<Item = String>) {
    let today = BTreeSet::from_iter(today);
    today.iter().for_each(|name| println!("{kind} {name}"));
    let lines = include_str!("../../../compat/names.txt").lines();
    let released = Vec::from_iter(lines.filter_map(|it| it.strip_prefix(kind)?.strip_prefix(' ')));
    let gone = Vec::from_iter(released.iter().filter(|name| !today.contains(**name)));
    assert!(!released.is_empty() && gone.is_empty(), "{kind}: {gone:?} not among {today:#?}");
}

/// Runs one message through a processor and a batcher, which both log.
async fn finished_pipeline() -> Pipeline<u64> {
    let batcher = Batcher::new("NAME", async |_: &mut Batch<()>| {
        tracing::info!("in a handler");
        Ok(())
    });
    let builder = Pipeline::builder("p").producer(stage_producers::iter([1]).map(Message::new));
    let builder = builder.process(async |_| {
        tracing::info!("in a handler");
        Ok(())
    });
    let pipeline = builder.batcher(batcher).start().await.unwrap();
    pipeline.join().await.unwrap();
    pipeline
}

/// The dotted path of every field. A list stands for its first item.
fn fields(path: String, value: &Value) -> Vec<String> {
    match value {
        Value::Object(map) => {
            map.iter().flat_map(|(name, value)| fields(format!("{path}.{name}"), value)).collect()
        }
        Value::Array(items) if !items.is_empty() => fields(path, &items[0]),
        _ => vec![path],
    }
}

/// Cuts `name{a="x",b=1}` down to `name a b`.
fn without_values(text: &str) -> String {
    let parts = text.split(['{', '}', ',', ' ']).filter(|part| !part.is_empty());
    Vec::from_iter(parts.filter_map(|part| part.split('=').next())).join(" ")
}

#[test]
fn settings_keys_are_kept() {
    assert_kept("setting", settings_keys::<Settings>(&[]));
    #[cfg(feature = "rabbitmq")]
    assert_kept("rabbitmq", settings_keys::<stage_producers::rabbitmq::Options>(&[]));
    #[cfg(feature = "sqs")]
    assert_kept("sqs", settings_keys::<stage_producers::sqs::Options>(&[]));
    #[cfg(feature = "kafka")]
    assert_kept("kafka", settings_keys::<stage_producers::kafka::Options>(&[]));
    #[cfg(feature = "nats")]
    assert_kept("nats", settings_keys::<stage_producers::nats::Options>(&[]));
    #[cfg(feature = "redis")]
    assert_kept("redis", settings_keys::<stage_producers::redis::Options>(&[]));
}

#[tokio::test]
async fn serialized_fields_are_kept() {
    let pipeline = finished_pipeline().await;
    let all = serde_json::json!({
        "stats": pipeline.stats(),
        "health": pipeline.health(),
        "topology": pipeline.topology(),
        "partition": stage_core::PartitionStats::default(),
        "report": pipeline.join().await.unwrap(),
    });
    assert_kept("field", fields(String::new(), &all).into_iter().map(|path| path[1..].to_owned()));
}

#[tokio::test]
async fn spans_and_their_fields_are_kept() {
    // With only one subscriber about, `tracing` caches what other threads' lack of one says.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let (file, mut log) = (Arc::new(tempfile::tempfile().unwrap()), String::new());
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(file.clone());
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    finished_pipeline().await;
    (&*file).rewind().and_then(|()| (&*file).read_to_string(&mut log)).unwrap();
    let contexts = log.lines().filter_map(|line| line.split_once(" INFO ")?.1.split_once("}: "));
    assert_kept("span", contexts.flat_map(|(spans, _)| spans.split(':').map(without_values)));
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn metrics_and_their_labels_are_kept() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    finished_pipeline().await;
    let page = recorder.handle().render();
    let series = page.lines().filter_map(|line| line.split_once("} "));
    assert_kept("metric", series.map(|(series, _)| without_values(series)));
}

#[test]
fn example_flags_are_kept() {
    let flags = |kind: &str, name: &str, args: &[&str]| {
        let help = run(example(name, ".".as_ref(), &[args, &["--help"]].concat()), b"").unwrap();
        let words = help.split_whitespace().filter(|word| word.starts_with("--"));
        assert_kept(kind, words.map(str::to_owned));
    };
    flags("flag-ingest", "ingest", &[]);
    flags("flag-durable-work", "durable_queue", &["work"]);
    #[cfg(feature = "metrics")]
    flags("flag-metrics", "metrics", &[]);
    #[cfg(feature = "rabbitmq")]
    flags("flag-rabbitmq", "rabbitmq", &[]);
    #[cfg(feature = "sqs")]
    flags("flag-sqs", "sqs", &[]);
    #[cfg(feature = "kafka")]
    flags("flag-kafka", "kafka", &[]);
    #[cfg(feature = "nats")]
    flags("flag-nats", "nats", &[]);
    #[cfg(feature = "redis")]
    flags("flag-redis", "redis", &[]);
    #[cfg(feature = "publish")]
    flags("flag-relay", "relay", &[]);
}
