//! Sources that end only when their messages are settled.

use crate::fixtures::*;
use futures::StreamExt;
use stage_broadway::{Pipeline, PipelineBuilder, Trigger};
use stage_producers::BlockingQueue;
use tokio::time::{Instant, sleep};

async fn closed(count: u64) -> (BlockingQueue<u64>, PipelineBuilder<u64>) {
    let queue = BlockingQueue::unbounded();
    queue.push_many(0..count).await.unwrap();
    queue.close();
    let builder = Pipeline::builder("test").producer(queue.acking_producer());
    (queue, builder)
}

#[tokio::test(start_paused = true)]
async fn the_last_batch_is_flushed_at_once_and_the_others_are_full() {
    for shape in ["plain", "parts", "tee", "in order", "beside another source"] {
        let (builder, (batcher, batches), began) =
            (closed(250).await.1.process(pass), collecting("b"), Instant::now());
        let batcher = batcher.timeout(HOUR);
        let builder = match shape {
            "plain" => builder.batcher(batcher),
            "parts" => builder
                .then("split", async |it| Ok([it.data]))
                .flatten()
                .then("pass", pass)
                .batcher(batcher),
            "tee" => builder.tee(batcher).then("pass", pass),
            "in order" => builder.keep_order().batcher(batcher),
            _ => builder.producer(stage_producers::iter(None)).batcher(batcher),
        };
        assert_eq!(builder.start().await.unwrap().join().await.unwrap().succeeded, 250);
        let batches = Vec::from_iter(
            batches.all().into_iter().map(|(items, trigger)| (items.len(), trigger)),
        );
        assert_eq!(
            batches,
            [(100, Trigger::Size), (100, Trigger::Size), (50, Trigger::Flush)],
            "{shape}"
        );
        assert!(began.elapsed() < SECOND, "{shape}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_is_closed_later_has_its_open_batch_flushed_then() {
    let (queue, (batcher, batches)) = (BlockingQueue::unbounded(), collecting("b"));
    let builder = Pipeline::builder("test").producer(queue.acking_producer()).process(pass);
    let pipeline = builder.batcher(batcher.timeout(HOUR)).start().await.unwrap();
    queue.push_many(0..5).await.unwrap();
    sleep(HOUR / 2).await;
    assert_eq!(batches.len(), 0);
    let began = Instant::now();
    queue.close();
    assert!(pipeline.join().await.unwrap().succeeded == 5 && began.elapsed() < SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_gathers_outputs_gets_the_end_of_its_stream() {
    for fails_last in [false, true] {
        let ((queue, builder), began) = (closed(250).await, Instant::now());
        let (pipeline, outputs) = builder.process(pass).start_stream().await.unwrap();
        let (mut chunks, mut sizes) = (outputs.chunks(100), Vec::new());
        while let Some(chunk) = chunks.next().await {
            sizes.push(chunk.len());
            for mut output in chunk {
                match fails_last && output.data == 249 {
                    true => output.fail("busy").await.unwrap(),
                    false => output.ack().await.unwrap(),
                }
            }
        }
        assert!(sizes == [100, 100, 50] && began.elapsed() < SECOND, "{sizes:?}");
        // What fails after the end stays in its source, and the result says so.
        assert_eq!(
            (pipeline.join().await.is_err(), queue.len()),
            (fails_last, usize::from(fails_last))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_is_given_a_failed_output_again() {
    let (pipeline, mut outputs) = closed(5).await.1.process(pass).start_stream().await.unwrap();
    while let Some(mut output) = outputs.next().await {
        sleep(SECOND * 10).await;
        match output.deliveries() {
            1 => output.fail("busy").await.unwrap(),
            _ => output.ack().await.unwrap(),
        }
    }
    assert_eq!(pipeline.join().await.unwrap().succeeded, 5);
}

#[tokio::test(start_paused = true)]
async fn a_later_pipeline_s_last_batch_is_flushed_too() {
    let (first, outputs) = closed(250).await.1.process(pass).start_stream().await.unwrap();
    let (builder, began) =
        (Pipeline::builder("second").producer(stage_producers::stream(outputs)), Instant::now());
    let second =
        builder.process(pass).batcher(collecting("b").0.timeout(HOUR)).start().await.unwrap();
    assert_eq!(
        [second.join().await.unwrap().succeeded, first.join().await.unwrap().succeeded],
        [250; 2]
    );
    assert!(began.elapsed() < SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_takes_what_is_ready_is_given_its_failed_outputs_again() {
    let (pipeline, outputs) = closed(5).await.1.process(pass).start_stream().await.unwrap();
    let mut chunks = outputs.ready_chunks(100);
    while let Some(chunk) = chunks.next().await {
        sleep(SECOND).await;
        for mut output in chunk {
            match output.deliveries() {
                1 => output.fail("busy").await.unwrap(),
                _ => output.ack().await.unwrap(),
            }
        }
    }
    assert_eq!(pipeline.join().await.unwrap().succeeded, 5);
}
