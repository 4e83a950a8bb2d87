use crate::fixtures::*;
use opentelemetry::{propagation::TextMapPropagator, trace::TracerProvider};
use opentelemetry_sdk::{
    propagation::TraceContextPropagator,
    trace::{InMemorySpanExporter, SdkTracerProvider, SpanData},
};
use stage_broadway::{Failure, Message, Retry};
use std::collections::HashMap;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::layer::SubscriberExt;

/// The sender's trace is the message's number, and its span that number plus 100.
fn continue_trace(message: &Message<u64>) -> Span {
    let traceparent = format!("00-{:032x}-{:016x}-01", message.data, message.data + 100);
    let headers = HashMap::from([("traceparent".to_owned(), traceparent)]);
    let span = tracing::info_span!("consume");
    span.set_parent(TraceContextPropagator::new().extract(&headers)).unwrap();
    span
}

async fn exported(test: impl Future<Output = ()>) -> Vec<SpanData> {
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let exporter = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone()).build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let _guard = tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));
    test.await;
    exporter.get_finished_spans().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_traceparent_is_the_parent_of_every_step_try_and_failure_handler() {
    let spans = exported(async {
        let builder = Recorder::new().pipeline([1, 2]).span(continue_trace).concurrency(1);
        let builder =
            builder.process(async |it| Ok([it.data; 2])).flatten().then("call", async |it| {
                tracing::info_span!("request").in_scope(|| ());
                if it.data == 2 { Err(Failure::from("no")) } else { Ok(it.data) }
            });
        let builder =
            builder.ordered_by(|it| it.data).retry(Retry::attempts(2)).batcher(collecting("b").0);
        let builder = builder
            .failure_handler(async |_, _| Ok(tracing::info_span!("dead letter").in_scope(|| ())));
        builder.start().await.unwrap().join().await.unwrap();
    })
    .await;

    let of_trace = |n: u128| spans.iter().filter(move |it| it.span_context.trace_id() == n.into());
    let names = |n| Vec::from_iter(of_trace(n).map(|span| &*span.name));
    let tries = ["message", "request", "message", "request", "message"];
    assert_eq!(names(1), [&tries[..], &["consume"]].concat());
    assert_eq!(names(2), [&tries[..], &["dead letter", "consume"]].concat());
    let [first, second] = [1, 2].map(|n| of_trace(n).next_back().unwrap());
    assert_eq!([first.parent_span_id, second.parent_span_id], [101.into(), 102.into()]);

    let batch = spans.iter().find(|span| span.name == "batch").unwrap();
    let links = Vec::from_iter(batch.links.iter().map(|link| link.span_context.span_id()));
    assert_eq!(links, [first.span_context.span_id()]);
}

#[tokio::test(start_paused = true)]
async fn quick_messages_each_have_their_own_span_among_those_that_have_none() {
    let log = logged(async {
        let builder = Recorder::new().pipeline(0..300).span(|message| match message.data % 3 {
            0 => tracing::info_span!("own", n = message.data),
            _ => Span::none(),
        });
        let builder = builder.process(async |it| Ok(tracing::info!("handling {}", it.data)));
        builder.start().await.unwrap().join().await.unwrap();
    })
    .await;
    let lines = log.lines().filter_map(|line| line.split_once("handling "));
    assert_eq!(lines.clone().count(), 300);
    for (spans, n) in lines {
        let own = if n.parse::<u64>().unwrap() % 3 == 0 {
            format!("own{{n={n}}}:")
        } else {
            String::new()
        };
        assert!(
            spans.contains(&format!(r#" pipeline{{name="test"}}:{own}message{{"#)),
            "{spans}{n}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_span_fails_that_message_alone() {
    let source = Recorder::new();
    let builder =
        source.pipeline(0..2).span(|it| if it.data == 0 { panic!("no") } else { Span::none() });
    builder.process(pass).start().await.unwrap().join().await.unwrap();
    assert_eq!((source.tokens(Told::Reject), source.tokens(Told::Ack)), (vec![0], vec![1]));
}
