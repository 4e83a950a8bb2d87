use crate::fixtures::*;
use stage_broadway::{
    Acker, Batch, Batcher, Emitter, Ending, Failure, Flow, Message, Pipeline, Producer, RateLimit,
    Retry, Trigger,
};
use std::sync::{Arc, OnceLock};
use tokio::time::{Instant, sleep};

/// Emits 1 when asked and 2 when draining, and notes what its source had heard when it terminated.
struct Orderly(Acker<Recorder>, Log<usize>, bool);

impl Producer for Orderly {
    type Event = Message<u64>;

    async fn handle_demand(
        &mut self,
        _: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        if !std::mem::replace(&mut self.2, true) {
            out.push(self.0.message(1, 1));
        }
        out.until_stopped(std::future::pending::<()>()).await;
        Ok(Flow::Continue)
    }

    async fn prepare_for_draining(
        &mut self,
        out: &mut Emitter<Self::Event>,
    ) -> Result<(), Failure> {
        out.push(self.0.message(2, 2));
        Ok(())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        self.1.push(self.0.acknowledger().told.all().len());
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_prepares_finishes_flushes_settles_and_then_closes() {
    let (source, at_close) = (Recorder { delay: SECOND, ..Recorder::new() }, Log::new());
    let (batcher, batches) = collecting("b");
    let builder =
        Pipeline::builder("test").producer(Orderly(source.acker(), at_close.clone(), false));
    let pipeline = builder.process(slow).batcher(batcher.timeout(HOUR)).start().await.unwrap();
    quiesce().await;
    pipeline.pause();
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!(batches.all(), [(vec![1, 2], Trigger::Flush)]);
    assert_eq!((at_close.all(), report.succeeded, report.deadline_reached), (vec![2], 2, false));
    assert_eq!(pipeline.shutdown().await.unwrap(), report);
}

#[tokio::test(start_paused = true)]
async fn a_stop_from_inside_any_callback_drains_and_ends() {
    for place in ["producer", "processor", "batch handler", "acknowledger"] {
        let handle = Arc::new(OnceLock::<Pipeline<u64>>::new());
        let stop_in = |here: &'static str| {
            let handle = handle.clone();
            move || handle.get().into_iter().filter(|_| here == place).for_each(Pipeline::stop)
        };
        let source = Recorder { hook: Some(Arc::new(stop_in("acknowledger"))), ..Recorder::new() };
        let (producer, processor, handler) =
            (stop_in("producer"), stop_in("processor"), stop_in("batch handler"));
        let builder = source.pipeline((0..).inspect(move |_| producer()));
        let builder = builder.process(async move |message| {
            processor();
            slow(message).await
        });
        let batcher = Batcher::new("b", async move |_: &mut Batch<u64>| {
            handler();
            Ok(())
        });
        let pipeline = builder.batcher(batcher).start().await.unwrap();
        handle.set(pipeline.clone()).unwrap();
        let report = pipeline.join().await.unwrap();
        assert!(report.received > 0 && !report.deadline_reached, "{place}");
        assert_eq!(source.tokens(Told::Ack).len() as u64, report.received, "{place}");
    }
}

#[tokio::test(start_paused = true)]
async fn any_future_can_stop_a_pipeline() {
    let builder = Recorder::new().pipeline(0..).concurrency(1).max_demand(1).process(slow);
    let pipeline = builder.stop_on(sleep(SECOND * 5 / 2)).start().await.unwrap();
    assert_eq!(pipeline.join().await.unwrap().succeeded, 3);
}

#[tokio::test(start_paused = true)]
async fn at_the_deadline_everything_that_is_held_goes_back() {
    for concurrency in [1, 2] {
        let source = Recorder::new();
        let retry = Retry::attempts(2).backoff(stage_broadway::Backoff::exponential(HOUR, HOUR));
        let builder = source.pipeline(0..12).concurrency(2).retry(retry).process(async |message| {
            match message.data {
                0 => message.skip_batch(),
                6 => return Err("again in an hour".into()),
                7.. => sleep(HOUR).await,
                _ => {}
            }
            Ok(message.data)
        });
        let stuck = Batcher::new("b", async |_: &mut Batch<u64>| std::future::pending().await);
        let stuck = stuck.size(2).timeout(HOUR).concurrency(concurrency);
        let pipeline = builder.batcher(stuck).start().await.unwrap();
        quiesce().await;
        let began = Instant::now();
        let report = pipeline.shutdown().await.unwrap();
        assert_eq!(began.elapsed(), SECOND * 30);
        assert_eq!((report.succeeded, report.released, report.deadline_reached), (1, 11, true));
        assert_eq!(source.tokens(Told::Release), (1..12).collect::<Vec<_>>());
        assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_acknowledger_that_hangs_cannot_hold_up_the_end() {
    let source = Recorder { delay: HOUR, ..Recorder::new() };
    let pipeline = source.pipeline(0..5).process(pass).start().await.unwrap();
    quiesce().await;
    let began = Instant::now();
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!(began.elapsed(), SECOND * 32);
    assert_eq!((report.succeeded + report.released, report.deadline_reached), (5, true));
    assert_eq!(report.ack_failures, report.succeeded);
}

#[tokio::test(start_paused = true)]
async fn a_stop_does_not_sit_out_a_slow_rate_limit() {
    let source = Recorder::new();
    let builder = source.pipeline(0..).rate_limit(RateLimit::new(2, HOUR)).process(pass);
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.succeeded, report.deadline_reached), (2, false));
    assert_eq!(source.tokens(Told::Release), [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_handles_detaches_and_handlers_are_dropped_at_the_end() {
    let (source, alive) = (Recorder::new(), Arc::new(()));
    let held = alive.clone();
    let builder = Pipeline::builder("test").process(async move |message| {
        let _held = &held;
        slow(message).await
    });
    let pipeline = builder.start().await.unwrap();
    pipeline.push(source.acker().message(1, 1)).await.unwrap();
    drop(pipeline);
    sleep(SECOND * 2).await;
    assert_eq!((source.told.all(), Arc::strong_count(&alive)), (vec![(1, Told::Ack)], 1));
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
}

#[test]
fn join_reports_a_runtime_that_was_shut_down() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let pipeline = runtime().block_on(async {
        let pipeline = Recorder::new().pipeline(0..).process(slow).start().await.unwrap();
        tokio::task::yield_now().await;
        pipeline
    });
    let error = runtime().block_on(pipeline.join()).unwrap_err();
    assert_eq!(error.to_string(), "pipeline `test` failed: its runtime was shut down");
}

#[tokio::test(start_paused = true)]
async fn a_hung_processor_does_not_keep_open_batches_from_the_shutdown() {
    let (recorder, (batcher, batches)) = (Recorder::new(), collecting("all"));
    let pipeline = recorder.pipeline(0..3).process(async |message| {
        sleep(HOUR * u32::from(message.data == 1)).await;
        Ok(message.data)
    });
    let pipeline = pipeline.batcher(batcher.timeout(HOUR)).start().await.unwrap();
    quiesce().await;
    let report = pipeline.shutdown().await.unwrap();
    assert_eq!((report.succeeded, report.released, batches.all().len()), (2, 1, 1));
}

#[tokio::test(start_paused = true)]
async fn closing_a_source_counts_against_the_same_deadline() {
    struct Stuck;
    impl stage_broadway::Producer for Stuck {
        type Event = Message<u64>;
        async fn handle_demand(
            &mut self,
            _: usize,
            out: &mut stage_broadway::Emitter<Self::Event>,
        ) -> Result<stage_broadway::Flow, stage_broadway::Failure> {
            out.push(Message::new(0));
            Ok(stage_broadway::Flow::Continue)
        }
        async fn terminate(
            &mut self,
            _: &stage_broadway::Ending,
        ) -> Result<(), stage_broadway::Failure> {
            std::future::pending().await
        }
    }
    let pipeline = Pipeline::builder("test").producer(Stuck).process(slow).start().await.unwrap();
    quiesce().await;
    let began = tokio::time::Instant::now();
    assert!(pipeline.shutdown().await.unwrap().deadline_reached);
    assert_eq!(began.elapsed().as_secs(), 30);
}

#[test]
fn a_runtime_that_is_shut_down_leaves_no_handle_waiting() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let (pipeline, outcomes) = runtime().block_on(async {
        let builder = Pipeline::builder("test").process(pass).then("b", slow).concurrency(1);
        let (pipeline, mut outcomes) = (builder.start().await.unwrap(), Vec::new());
        for n in 0..25 {
            let mut message = Message::new(n);
            outcomes.push(message.outcome());
            pipeline.push(message).await.unwrap();
        }
        (pipeline, outcomes)
    });
    let outcomes = runtime().block_on(futures::future::join_all(outcomes));
    assert!(outcomes.iter().all(|outcome| matches!(outcome, stage_broadway::Outcome::Released)));
    assert!(!pipeline.health().ready && pipeline.try_push(Message::new(0)).is_err());
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_lifts_a_pause() {
    let source = Recorder::new();
    source.pipeline(0..100).process(slow).start().await.unwrap().pause();
    sleep(HOUR).await;
    assert_eq!(source.tokens(Told::Ack).len(), 100);
}

#[tokio::test(start_paused = true)]
async fn abort_has_the_deadline_come_at_once_also_for_a_producer_that_holds_up_the_stop() {
    for after_a_stop in [false, true] {
        let source = Recorder::new();
        let builder = source.pipeline(0..).producer(Stubborn).shutdown_timeout(HOUR);
        let pipeline = builder.process(async |_| Ok(sleep(HOUR).await)).start().await.unwrap();
        quiesce().await;
        if after_a_stop {
            pipeline.stop();
            sleep(SECOND * 5).await;
        }
        pipeline.abort();
        let (began, report) = (Instant::now(), pipeline.join().await.unwrap());
        assert!(began.elapsed().is_zero() && report.deadline_reached && report.received > 0);
        assert_eq!(source.tokens(Told::Release).len() as u64, report.received);
    }
}

/// Waits for good, and heeds no stop.
struct Stubborn;

impl Producer for Stubborn {
    type Event = Message<u64>;

    async fn handle_demand(
        &mut self,
        _: usize,
        _: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        std::future::pending().await
    }
}

#[test]
fn the_messages_of_a_runtime_that_is_shut_down_go_back_to_their_source() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let source = Recorder::new();
    let (acker, for_source) = (source.acker(), |acker: stage_broadway::Acker<Recorder>| {
        stage_broadway::Producer::map(stage_producers::iter(0..25), move |n| acker.message(n, n))
    });
    let _pipeline = runtime().block_on(async {
        let builder = Pipeline::builder("test").producer(for_source(acker.clone())).process(pass);
        let pipeline = builder.then("b", slow).concurrency(2).start().await.unwrap();
        while pipeline.stats().received < 25 {
            tokio::task::yield_now().await;
        }
        pipeline
    });
    runtime().block_on(acker.settled());
    let mut told = source.told.all();
    told.sort_by_key(|it| it.0);
    assert_eq!(told, Vec::from_iter((0..25).map(|n| (n, Told::Requeue))));
}
