use crate::fixtures::*;
use stage_broadway::{Action, Failure, Lease, Message, Pipeline, Processor, Producer, Retry};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn twenty_five_workers_do_twenty_five_long_jobs_at_once() {
    let began = Instant::now();
    let pipeline = Recorder::new().pipeline(0..25).concurrency(25).process(async |_| {
        sleep(10 * SECOND).await;
        Ok(())
    });
    assert_eq!(pipeline.start().await.unwrap().join().await.unwrap().succeeded, 25);
    assert_eq!(began.elapsed(), 10 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_finishes_among_many_running_ones_is_acked_at_once() {
    let source = Recorder::new();
    let builder = source.pipeline(1..=100).concurrency(100).process(async |message| {
        sleep(message.data as u32 * SECOND).await;
        Ok(())
    });
    let pipeline = builder.start().await.unwrap();
    quiesce().await;
    for finished in 1..=100 {
        sleep(SECOND).await;
        assert_eq!(source.tokens(Told::Ack), Vec::from_iter(1..=finished));
        assert_eq!(pipeline.stats().succeeded, finished);
    }
}

#[tokio::test(start_paused = true)]
async fn the_budget_is_concurrency_times_max_demand_unless_set() {
    for (max_in_flight, expected) in [(None, 12), (Some(5), 5), (Some(50), 50)] {
        let mut builder = Recorder::new().pipeline(0..).concurrency(3).max_demand(4).process(slow);
        if let Some(limit) = max_in_flight {
            builder = builder.max_in_flight(limit);
        }
        let pipeline = builder.start().await.unwrap();
        quiesce().await;
        let stats = pipeline.stats();
        assert_eq!((stats.in_flight, stats.sources[0].emitted as usize), (expected, expected));
    }
}

#[tokio::test(start_paused = true)]
async fn slow_processors_do_not_fill_the_batchers_part_of_the_budget() {
    let builder = Recorder::new().pipeline(0..).concurrency(2).process(slow);
    let pipeline = builder.batcher(collecting("b").0.size(500)).start().await.unwrap();
    quiesce().await;
    assert_eq!((pipeline.stats().in_flight, pipeline.stats().max_in_flight), (20, 1020));
}

#[tokio::test(start_paused = true)]
async fn a_slow_acknowledger_slows_intake() {
    let source = Recorder { delay: HOUR, ..Recorder::new() };
    let pipeline = source.pipeline(0..).concurrency(2).process(pass).start().await.unwrap();
    sleep(HOUR / 2).await;
    assert_eq!(pipeline.stats().received, 20);
}

#[tokio::test(start_paused = true)]
async fn a_processor_can_be_a_type() {
    struct Add(u64);
    impl Processor<u64> for Add {
        type Output = u64;
        async fn process(&self, message: &mut Message<u64>) -> Result<u64, Failure> {
            Ok(message.data + self.0)
        }
    }
    let (batcher, batches) = collecting("b");
    let builder = Recorder::new().pipeline(0..2).processor(Add(10)).batcher(batcher);
    builder.start().await.unwrap().join().await.unwrap();
    assert_eq!(batches.all()[0].0, [10, 11]);
}

#[tokio::test(start_paused = true)]
async fn a_message_can_change_what_its_source_is_told() {
    let source = Recorder::new();
    let builder = source.pipeline(0..4).concurrency(1).process(async |message| {
        match message.data {
            0 => message.on_success(Action::Reject),
            1 => message.on_failure(Action::Ack),
            2 => message.on_failure(Action::RequeueOnce),
            _ => {}
        }
        if message.data == 0 { Ok(()) } else { Err("no".into()) }
    });
    builder.start().await.unwrap().join().await.unwrap();
    let mut told = source.told.all();
    told.sort();
    assert_eq!(told, [(0, Told::Reject), (1, Told::Ack), (2, Told::Requeue), (3, Told::Reject)]);
}

#[tokio::test(start_paused = true)]
async fn an_early_ack_gives_its_error_and_nothing_is_sent_after_one() {
    let (source, results) = (Recorder { broken: Some(1), ..Recorder::new() }, Log::new());
    let seen = results.clone();
    let builder = source.pipeline(0..2).concurrency(1).process(async move |message| {
        seen.push(message.ack().await.map_err(|error| error.to_string()));
        Err::<(), _>("fails after the ack".into())
    });
    let report = builder.start().await.unwrap().join().await.unwrap();
    let error = "acknowledgement failed: broken token (tokens 1)".to_owned();
    assert_eq!(results.all(), [Ok(()), Err(error)]);
    assert_eq!(source.told.all(), [(0, Told::Ack), (1, Told::Ack)]);
    assert_eq!((report.failed, report.ack_failures), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_message_whose_lease_is_lost_is_not_started_and_nothing_is_sent() {
    let (source, lease, started) = (Recorder::new(), Lease::new(), Log::new());
    let (acker, held, log) = (source.acker(), lease.clone(), started.clone());
    let producer =
        stage_producers::iter(0..3).map(move |n| acker.message(n, n).with_lease(held.clone()));
    let builder = Pipeline::builder("test").producer(producer).concurrency(1);
    let builder = builder.process(async move |message| {
        log.push(message.data);
        lease.mark_lost();
        Ok(())
    });
    let report = builder.start().await.unwrap().join().await.unwrap();
    assert_eq!((started.all(), source.told.all()), (vec![0], vec![]));
    assert_eq!((report.released, report.lost_leases), (2, 3));
}

#[tokio::test(start_paused = true)]
async fn prepare_sees_groups_first_and_keeps_their_order() {
    let (groups, (batcher, batches)) = (Log::new(), collecting("b"));
    let log = groups.clone();
    let builder = Recorder::new().pipeline(0..7).max_demand(3).concurrency(3).ordered_by(|_| ());
    let builder = builder.prepare(async move |messages| {
        log.push(messages.len());
        sleep(SECOND * (10 - messages[0].data as u32)).await;
        messages.iter_mut().for_each(|message| message.data += 100);
        Ok(())
    });
    builder.process(pass).batcher(batcher).start().await.unwrap().join().await.unwrap();
    assert_eq!(groups.all(), [3, 3, 1]);
    assert_eq!(batches.all()[0].0, (100..107).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_prepare_that_keeps_failing_fails_its_culprit_alone() {
    let (source, tries) = (Recorder::new(), Log::new());
    let log = tries.clone();
    let builder = source.pipeline(0..4).max_demand(2).concurrency(2).retry(Retry::attempts(2));
    let builder = builder.prepare(async move |messages| {
        log.push(messages[0].data);
        assert_ne!(messages[0].data, 0);
        Ok(())
    });
    builder.process(pass).start().await.unwrap().join().await.unwrap();
    assert_eq!(tries.all(), [0, 2, 0, 0, 1]);
    assert_eq!((source.tokens(Told::Reject), source.tokens(Told::Ack)), (vec![0], vec![2, 3, 1]));
}

#[test]
fn public_types_are_send_and_sync() {
    fn check<T: Send + Sync + std::fmt::Debug>() {}
    check::<Pipeline<std::cell::Cell<u8>>>();
    check::<stage_broadway::Batch<u8>>();
    check::<stage_broadway::PipelineError>();
    check::<stage_broadway::Stats>();
    check::<stage_broadway::Settings>();
    check::<stage_broadway::LoadError>();
}
