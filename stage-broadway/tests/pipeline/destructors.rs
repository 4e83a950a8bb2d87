//! Values of the user's whose `Drop` panics.

use crate::fixtures::*;
use futures::StreamExt;
use stage_broadway::{Batch, Batcher, Failure, FailureClass, Message, Pipeline, Producer, Retry};
use std::panic::{panic_any, resume_unwind};
use tokio::time::sleep;

#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("fragile")]
struct Fragile(u64);

impl Drop for Fragile {
    fn drop(&mut self) {
        resume_unwind(Box::new("in a destructor"));
    }
}

fn source(recorder: &Recorder, count: u64) -> impl Producer<Event = Message<Fragile>> + use<> {
    recorder.source(0..count).map(|message| message.map(Fragile))
}

async fn copy(message: &mut Message<Fragile>) -> Result<Fragile, Failure> {
    match message.data.0 % 50 {
        1 => Err(Fragile(1).into()),
        2 if message.attempt() == 1 => Err(Fragile(2).into()),
        3 if message.data.0 < 50 => panic_any(Fragile(3)),
        4 => Ok((sleep(SECOND).await, message.data.clone()).1),
        _ => Ok(message.data.clone()),
    }
}

fn batcher(name: &str, hangs: bool) -> Batcher<Fragile> {
    let batcher = Batcher::new(name, async move |_: &mut Batch<Fragile>| {
        Ok(sleep(HOUR * u32::from(hangs)).await)
    });
    batcher.key(|item| Fragile(item.0 % 3)).size(7)
}

#[tokio::test(start_paused = true)]
async fn data_outputs_keys_errors_and_panics_are_all_dropped_without_harm() {
    for (shape, aborts) in
        ["steps", "parts", "stream"].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let recorder = Recorder::new();
        let builder = Pipeline::builder("test").producer(source(&recorder, 200));
        let builder = builder
            .process(copy)
            .retry(Retry::attempts(2))
            .then("again", copy)
            .retry(Retry::attempts(2));
        let builder = match shape {
            "steps" => builder,
            _ => builder
                .tee(batcher("tee", aborts))
                .keep_order()
                .then("split", async |it| Ok(Some(it.data.clone())))
                .flatten(),
        };
        let (pipeline, outputs) = match shape {
            "stream" => {
                builder.start_stream().await.map(|(it, outputs)| (it, Some(outputs))).unwrap()
            }
            _ => (builder.batcher(batcher("b", aborts)).start().await.unwrap(), None),
        };
        let mut outputs = outputs.map(|outputs| outputs.acked().map(std::mem::forget));
        if let Some(outputs) = &mut outputs {
            outputs.take(if aborts { 5 } else { 200 }).collect::<()>().await;
        }
        sleep(SECOND / 2).await;
        if aborts {
            pipeline.abort();
        }
        let report = pipeline.join().await.unwrap();
        drop(outputs);
        assert!(recorder.told.len() as u64 >= report.received && report.received > 5, "{shape}");
        assert!(aborts || (report.succeeded, report.failed) == (195, 5), "{shape}: {report:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn what_closures_and_states_hold_is_dropped_without_harm() {
    struct Holder(Fragile);

    impl stage_broadway::Processor<u64> for Holder {
        type Output = u64;

        async fn process(&self, message: &mut Message<u64>) -> Result<u64, Failure> {
            Ok(message.data + self.0.0)
        }
    }

    /// A closure of one argument that holds a fragile value.
    macro_rules! holding {
        ($result:expr) => {{
            let held = std::sync::Arc::new(Fragile(0));
            move |_| (&held, $result).1
        }};
    }

    let [a, b, c] = [0; 3].map(|_| std::sync::Arc::new(Fragile(0)));
    let batcher = Batcher::new("b", async move |_: &mut Batch<u64>| Ok(_ = &a));
    let batcher = batcher
        .when(holding!(true))
        .key(holding!(0))
        .weight(9, holding!(1))
        .ordered_by(holding!(0));
    let builder = Recorder::new()
        .pipeline(0..20)
        .ordered_by(holding!(0))
        .span(holding!(tracing::Span::none()));
    let builder = builder.max_in_flight_weight(9, holding!(1)).prepare(async move |_| Ok(_ = &b));
    let builder = builder.processor(Holder(Fragile(0))).classify(holding!(FailureClass::Transient));
    let builder =
        builder.then_with_state("state", async || Ok(Fragile(0)), async |_, it| slow(it).await);
    let builder = builder.tee(collecting("tee").0.when(holding!(true)).close_when(holding!(false)));
    let builder = builder.batcher(batcher).failure_handler(async move |_, _| Ok(_ = &c));
    assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 20);
}
