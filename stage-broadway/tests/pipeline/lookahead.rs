//! Sources that say how long a fetch takes, as other consumers could have their messages.

use crate::fixtures::*;
use stage_broadway::{
    Backoff, Emitter, Failure, Flow, Message, Pipeline, PipelineBuilder, Producer, Retry,
    StageContext,
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

const FETCH: Duration = Duration::from_millis(20);

/// An endless queue that gives all that is asked for in one request.
struct Remote(Log<u64>);

impl Producer for Remote {
    type Event = Message<u64>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.set_fetch_time(FETCH);
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        sleep(FETCH).await;
        for number in (self.0.len() as u64..).take(demand) {
            self.0.push(number);
            out.push(Message::new(number));
        }
        Ok(Flow::Continue)
    }
}

fn remote() -> (PipelineBuilder<u64>, Log<u64>) {
    let fetched = Log::new();
    (Pipeline::builder("test").producer(Remote(fetched.clone())), fetched)
}

#[tokio::test(start_paused = true)]
async fn with_slow_handlers_only_what_runs_is_fetched() {
    for workers in [1, 4] {
        let (builder, fetched) = remote();
        let builder = builder.concurrency(workers).process(async |message| {
            sleep(SECOND * (10 + message.data % 4) as u32).await;
            Ok(())
        });
        let pipeline = builder.start().await.unwrap();
        for _ in 0..100 {
            sleep(SECOND).await;
            let held = fetched.len() - pipeline.stats().succeeded as usize;
            assert!(held <= workers, "{held} are held for {workers} workers");
        }
        assert!(pipeline.stats().succeeded as usize >= 8 * workers);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_later_step_limits_what_is_fetched_too() {
    let (builder, fetched) = remote();
    let builder = builder.concurrency(1).process(pass).then("slow", slow).concurrency(1);
    let pipeline = builder.start().await.unwrap();
    sleep(SECOND * 20 + SECOND / 2).await;
    assert_eq!((pipeline.stats().succeeded, fetched.len()), (20, 22));
}

#[tokio::test(start_paused = true)]
async fn quicker_handlers_are_kept_busy() {
    for (workers, millis) in [(1, 1), (1, 5), (4, 5), (4, 50), (16, 200), (100, 20)] {
        let time = Duration::from_millis(millis);
        let builder = remote().0.concurrency(workers).process(async move |_| {
            sleep(time).await;
            Ok(())
        });
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * 10).await;
        let (done, most) = (pipeline.stats().succeeded, workers as u64 * 10_000 / millis);
        assert!(done * 100 >= most * 90, "{workers} workers at {millis} ms: {done} of {most}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_waits_for_a_retry_leaves_its_worker_to_others() {
    for max_waiting in [0, 100] {
        let (retry, began) =
            (Retry::attempts(2).backoff(Backoff::exponential(HOUR, HOUR)), Instant::now());
        let builder = remote().0.concurrency(1).max_waiting(max_waiting).retry(retry);
        let builder = builder.process(async move |message| {
            sleep(SECOND).await;
            if message.data == 0 && began.elapsed() < HOUR { Err("not yet".into()) } else { Ok(()) }
        });
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * 11).await;
        assert_eq!(pipeline.stats().succeeded, 9);
    }
}

#[tokio::test(start_paused = true)]
async fn the_backlog_of_another_source_does_not_starve_it() {
    let (builder, fetched) = remote();
    let builder = builder.producer(Recorder::new().source(1_000_000..)).concurrency(4);
    let _pipeline = builder.process(slow).start().await.unwrap();
    sleep(SECOND * 300).await;
    assert!(fetched.len() >= 30, "{}", fetched.len());
}
