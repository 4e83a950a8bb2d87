//! Names that no compiler checks, compared with the snapshot in the folder `names`.
//!
//! With `STAGE_UPDATE_NAMES=1`, these tests rewrite it.

use crate::fixtures::*;
use serde_json::Value;
use stage_broadway::{Batch, Batcher, Message, Pipeline, Producer, Settings};
use std::{
    collections::BTreeSet,
    fs,
    io::{Read, Seek},
    sync::Arc,
};

fn assert_snapshot(kind: &str, names: impl IntoIterator<Item = String>) {
    let names = BTreeSet::from_iter(names);
    let path = format!("{}/tests/programs/names/{kind}.txt", env!("CARGO_MANIFEST_DIR"));
    if std::env::var_os("STAGE_UPDATE_NAMES").is_some() {
        fs::write(&path, String::from_iter(names.iter().map(|it| format!("{it}\n")))).unwrap();
    }
    let saved = BTreeSet::from_iter(fs::read_to_string(&path).unwrap().lines().map(String::from));
    let (gone, new) =
        (Vec::from_iter(saved.difference(&names)), Vec::from_iter(names.difference(&saved)));
    assert!(
        !names.is_empty() && gone.is_empty() && new.is_empty(),
        "{kind}: gone {gone:?}, new {new:?}. Run this with STAGE_UPDATE_NAMES=1, and give each that \
         is gone an upgrade step in CHANGELOG.md"
    );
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
fn settings_keys_match_the_snapshot() {
    assert_snapshot("pipeline", settings_keys::<Settings>(&[]));
    #[cfg(feature = "rabbitmq")]
    assert_snapshot("rabbitmq", settings_keys::<stage_producers::rabbitmq::Options>(&[]));
    #[cfg(feature = "sqs")]
    assert_snapshot("sqs", settings_keys::<stage_producers::sqs::Options>(&[]));
    #[cfg(feature = "kafka")]
    assert_snapshot("kafka", settings_keys::<stage_producers::kafka::Options>(&[]));
    #[cfg(feature = "nats")]
    assert_snapshot("nats", settings_keys::<stage_producers::nats::Options>(&[]));
    #[cfg(feature = "redis")]
    assert_snapshot("redis", settings_keys::<stage_producers::redis::Options>(&[]));
}

#[tokio::test]
async fn serialized_fields_match_the_snapshot() {
    let pipeline = finished_pipeline().await;
    let failing = Pipeline::builder("p").producer(stage_producers::iter([1]).map(Message::new));
    let failing = failing.process(async |_| Err::<(), _>("no".into())).start().await.unwrap();
    failing.join().await.unwrap();
    let failure = failing.recent_failures().remove(0);
    let all = serde_json::json!({
        "stats": pipeline.stats(),
        "health": pipeline.health(),
        "topology": pipeline.topology(),
        "failure": failure,
        "partition": stage_core::PartitionStats::default(),
        "report": pipeline.join().await.unwrap(),
    });
    assert_snapshot(
        "fields",
        fields(String::new(), &all).into_iter().map(|path| path[1..].to_owned()),
    );
}

#[tokio::test]
async fn spans_and_their_fields_match_the_snapshot() {
    // With only one subscriber about, `tracing` caches what other threads' lack of one says.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let (file, mut log) = (Arc::new(tempfile::tempfile().unwrap()), String::new());
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(file.clone());
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    finished_pipeline().await;
    (&*file).rewind().and_then(|()| (&*file).read_to_string(&mut log)).unwrap();
    let contexts = log.lines().filter_map(|line| line.split_once(" INFO ")?.1.split_once("}: "));
    assert_snapshot("spans", contexts.flat_map(|(spans, _)| spans.split(':').map(without_values)));
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn metrics_and_their_labels_match_the_snapshot() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _guard = metrics::set_default_local_recorder(&recorder);
    finished_pipeline().await;
    let page = recorder.handle().render();
    let series = page.lines().filter_map(|line| line.split_once("} "));
    assert_snapshot("metrics", series.map(|(series, _)| without_values(series)));
}
