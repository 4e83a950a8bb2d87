use crate::fixtures::*;
use stage_broadway::{
    Emitter, Ending, Failure, Flow, Message, Pipeline, Producer, Restart, StageContext, StageError,
    Status,
};
use tokio::time::sleep;

/// Emits its index and then fails, and writes down its hooks.
struct Flaky(usize, Log<String>);

impl Producer for Flaky {
    type Event = Message<u64>;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        self.1.push(format!(
            "{} {:?} {:?}",
            context.name(),
            context.budget_share(),
            context.batch_share()
        ));
        if self.0 == 9 { Err("cannot connect".into()) } else { Ok(()) }
    }

    async fn handle_demand(
        &mut self,
        _: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        out.push(Message::new(self.0 as u64));
        Err("connection lost".into())
    }

    async fn terminate(&mut self, _: &Ending) -> Result<(), Failure> {
        self.1.push(format!("terminate {}", self.0));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn forty_sources_share_ten_workers_fairly() {
    for max_in_flight in [100, 10] {
        let (gauge, sources) =
            (Gauge::default(), (0..40).map(|_| Recorder::new()).collect::<Vec<_>>());
        let (inside, each) = (gauge.clone(), sources.clone());
        let builder = Pipeline::builder("test")
            .producers(40, move |index| each[index].source(index as u64 * 10_000..));
        let builder =
            builder.concurrency(10).max_in_flight(max_in_flight).process(async move |_| {
                inside.during(SECOND).await;
                Ok(())
            });
        let pipeline = builder.start().await.unwrap();
        sleep(SECOND * 400).await;
        pipeline.shutdown().await.unwrap();
        assert_eq!(gauge.peak(), 10);
        for (index, source) in sources.iter().enumerate() {
            let tokens = source.tokens(Told::Ack);
            assert!((80..125).contains(&tokens.len()), "source {index} had {}", tokens.len());
            assert!(tokens.iter().all(|token| token / 10_000 == index as u64));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn idle_sources_leave_a_busy_one_every_worker_even_after_a_resize() {
    let gauge = Gauge::default();
    let inside = gauge.clone();
    let builder = Recorder::new().pipeline(0..).producers(39, |_| then_silence(vec![]));
    let builder = builder.concurrency(100).process(async move |_| {
        inside.during(SECOND).await;
        Ok(())
    });
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    assert_eq!(gauge.peak(), 100);
    pipeline.set_concurrency(2).unwrap();
    sleep(HOUR).await;
    gauge.peak();
    sleep(SECOND * 5).await;
    assert_eq!(gauge.peak(), 2);
}

#[tokio::test(start_paused = true)]
async fn producers_from_a_factory_restart_within_the_limit() {
    let hooks = Log::new();
    let log = hooks.clone();
    let builder = Pipeline::builder("p").producers(1, move |index| Flaky(index, log.clone()));
    let builder = builder.restart(Restart::limit(2, HOUR)).concurrency(2).process(pass);
    let error = builder.batcher(collecting("b").0).start().await.unwrap().join().await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "pipeline `p` failed: stage `p/Flaky[0]` failed: connection lost"
    );
    assert!(error.failure().downcast_ref::<StageError>().is_some());
    assert_eq!(error.report().succeeded, 3);
    assert_eq!(hooks.all(), ["p/Flaky[0] Some(220) Some(100)", "terminate 0"].repeat(3));
}

#[tokio::test(start_paused = true)]
async fn a_source_that_cannot_start_closes_those_before_it() {
    let hooks = Log::new();
    let builder =
        Pipeline::builder("p").producer(Flaky(1, hooks.clone())).producer(Flaky(9, hooks.clone()));
    let error = builder.process(pass).start().await.unwrap_err();
    assert!(error.to_string().ends_with("cannot connect"));
    assert_eq!(hooks.all().last().unwrap(), "terminate 1");
}

#[tokio::test(start_paused = true)]
async fn a_running_stage_feeds_a_pipeline_and_outlives_it() {
    let source = Recorder::new();
    let stage = stage_core::producer(source.source(0..100)).start().await.unwrap();
    let first =
        Pipeline::builder("1").subscribe_to(&stage).concurrency(1).process(slow).start().await;
    quiesce().await;
    assert_eq!(first.unwrap().shutdown().await.unwrap().succeeded, 10);
    assert_eq!(stage.stats().status, Status::Running);
    let second =
        Pipeline::builder("2").subscribe_to(&stage).concurrency(1).process(pass).start().await;
    second.unwrap().join().await.unwrap();
    assert_eq!(source.tokens(Told::Ack), (0..100).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_permanent_failure_is_not_cured_by_a_restart() {
    let made = Log::new();
    let log = made.clone();
    let pipeline = Pipeline::builder("test").producers(1, move |index| {
        log.push(index);
        stage_core::producer_fn(|_, _| Err(stage_broadway::Failure::permanent("gone")))
    });
    assert!(pipeline.process(pass).start().await.unwrap().join().await.is_err());
    assert_eq!(made.all(), [0]);
}

#[tokio::test(start_paused = true)]
async fn calls_overlap_only_if_the_acknowledger_allows_it() {
    for (overlaps, seconds) in [(false, 20), (true, 11)] {
        let recorder = Recorder { delay: SECOND * 10, overlaps, ..Recorder::new() };
        let pipeline = recorder.pipeline(0..2).process(async |message| {
            tokio::time::sleep(SECOND * message.data as u32).await;
            Ok(())
        });
        let (pipeline, began) = (pipeline.start().await.unwrap(), tokio::time::Instant::now());
        tokio::time::sleep(SECOND * 5).await;
        assert_eq!(pipeline.stats().oldest_unsettled, Some(SECOND * 5));
        assert_eq!(pipeline.join().await.unwrap().succeeded, 2);
        assert_eq!((began.elapsed().as_secs(), recorder.tokens(Told::Ack)), (seconds, vec![0, 1]));
    }
}
