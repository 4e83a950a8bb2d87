use crate::fixtures::*;
use stage_core::{
    Buffer, CancelMode, Demand, Emitter, Ending, Failure, FailureKind, Flow, Producer, Status,
    consumer, consumer_fn, producer, producer_consumer, producer_fn,
    testing::{ConsumerProbe, ProducerProbe},
    transform_fn,
};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn the_end_arrives_with_no_demand_outstanding_and_at_once_for_latecomers() {
    let source = producer(numbers(0..3)).start().await.unwrap();
    let middle = producer_consumer(transform_fn(|n| Ok([n])));
    let middle = middle.subscribe_to(&source, Demand::default()).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&middle);
    probe.ask(3);
    probe.expect(0..3).await;
    assert!(matches!(probe.expect_ending().await, Ending::Finished));
    assert!(matches!(ConsumerProbe::new(&source).expect_ending().await, Ending::Finished));
    let late = consumer(Collect::default()).subscribe_to(&source, Demand::default());
    assert!(late.start().await.unwrap().join().await.unwrap().0.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_failure_travels_down_the_chain_behind_the_events() {
    let failing = producer_fn(|_, out| {
        out.extend([1, 2]);
        Err("disk on fire".into())
    });
    let source = producer(failing).name("disk").start().await.unwrap();
    let middle = producer_consumer(transform_fn(|n| Ok([n])));
    let middle = middle.subscribe_to(&source, Demand::up_to(1)).start().await.unwrap();
    let seen = Log::new();
    let log = seen.clone();
    let sink = consumer(consumer_fn(move |n| {
        log.push(n);
        std::future::ready(Ok(()))
    }));
    let sink = sink.subscribe_to(&middle, Demand::default()).start().await.unwrap();
    assert_eq!(sink.join().await.unwrap_err().to_string(), "stage `disk` failed: disk on fire");
    assert_eq!(seen.take(), [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn cancel_modes_decide_what_ends_the_consumer() {
    use {CancelMode::*, Status::*};
    for (mode, expected) in [
        (Permanent, [Finished, Finished, Failed]),
        (Transient, [Finished, Running, Failed]),
        (Temporary, [Finished, Running, Running]),
    ] {
        for (case, status) in expected.into_iter().enumerate() {
            let source = ProducerProbe::start().await;
            let sink = consumer(Collect::default()).start().await.unwrap();
            let link = sink.subscribe_to(&source, Demand::default().cancel_mode(mode)).unwrap();
            match case {
                0 => source.finish(),
                1 => link.cancel(),
                _ => source.fail("gone"),
            }
            quiesce().await;
            assert_eq!(sink.stats().status, status, "{mode:?}, case {case}");
            assert_eq!(sink.subscribe_to(&source, Demand::manual()).is_ok(), status == Running);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_consumer_of_several_producers_ends_after_the_last() {
    let (short, long) = (ProducerProbe::start().await, ProducerProbe::start().await);
    let sink = consumer(Collect::default()).subscribe_to(&short, Demand::default());
    let sink = sink.subscribe_to(&long, Demand::default()).start().await.unwrap();
    short.finish();
    quiesce().await;
    long.emit([1]);
    long.finish();
    assert_eq!(sink.join().await.unwrap().0, [[1]]);
}

#[tokio::test(start_paused = true)]
async fn a_panicking_consumer_is_reported_and_loses_only_the_event_in_hand() {
    let source = ProducerProbe::start().await;
    source.emit(0..5);
    let sink = consumer(consumer_fn(|n| async move { if n < 1 { Ok(()) } else { panic!("oh") } }));
    let error = sink.subscribe_to(&source, Demand::up_to(8)).start().await.unwrap().join().await;
    assert_eq!(error.unwrap_err().failure().to_string(), "panicked: oh");
    let mut next = ConsumerProbe::new(&source);
    next.ask(9);
    next.expect(2..5).await;
}

/// Waits a minute for each event.
struct Slow {
    heeds_stop: bool,
}

impl Producer for Slow {
    type Event = u64;

    async fn handle_demand(&mut self, _: usize, out: &mut Emitter<u64>) -> Result<Flow, Failure> {
        if !self.heeds_stop {
            sleep(60 * SECOND).await;
        } else if out.until_stopped(sleep(60 * SECOND)).await.is_none() {
            return Ok(Flow::Continue);
        }
        out.push(1);
        Ok(Flow::Continue)
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_ends_a_wait_in_until_stopped() {
    let source = producer(Slow { heeds_stop: true }).start().await.unwrap();
    let _probe = ConsumerProbe::with_options(&source, Demand::default());
    quiesce().await;
    let start = Instant::now();
    source.shutdown().await.unwrap();
    assert!(start.elapsed().is_zero());
}

#[tokio::test(start_paused = true)]
async fn a_callback_is_not_cancelled_before_the_deadline_but_is_named_in_a_warning() {
    let log = logged(async {
        let source = producer(Slow { heeds_stop: false }).shutdown_timeout(90 * SECOND);
        let source = source.start().await.unwrap();
        let sink = consumer(Collect::default()).subscribe_to(&source, Demand::default());
        let sink = sink.start().await.unwrap();
        quiesce().await;
        source.stop();
        assert_eq!(sink.join().await.unwrap().0, [[1]]);
    });
    let log = log.await;
    assert!(log.contains("until_stopped") && log.contains("Slow"), "{log}");
}

#[tokio::test(start_paused = true)]
async fn the_deadline_cuts_a_callback_off_and_says_so() {
    let source = producer(Slow { heeds_stop: false }).start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&source, Demand::default()).unwrap();
    quiesce().await;
    let start = Instant::now();
    let error = source.shutdown().await.err().unwrap();
    assert_eq!((start.elapsed(), error.failure().kind()), (30 * SECOND, FailureKind::Timeout));
    assert!(matches!(probe.expect_ending().await, Ending::Failed(_)));
}

#[tokio::test(start_paused = true)]
async fn a_stopped_consumer_handles_what_it_was_sent_and_leaves_the_rest() {
    let source = ProducerProbe::start().await;
    let sink = consumer(Collect::default()).subscribe_to(&source, Demand::up_to(4));
    let sink = sink.start().await.unwrap();
    source.emit(0..10);
    assert_eq!(sink.shutdown().await.unwrap().0.concat(), [0, 1, 2, 3]);
    assert_eq!(source.buffered(), 6);
}

#[tokio::test(start_paused = true)]
async fn detached_stages_run_on_and_leave_no_task_once_nobody_can_reach_them() {
    let alive = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let source = producer(numbers(0..u64::MAX)).start().await.unwrap();
    let middle = producer_consumer(transform_fn(|n| Ok([n])));
    let middle = middle.subscribe_to(&source, Demand::up_to(2)).start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&middle, Demand::up_to(2)).unwrap();
    drop((source, middle, consumer(Collect::default()).start().await));
    probe.expect(0..50).await;
    assert_eq!(alive(), 2);
    drop(probe);
    quiesce().await;
    assert_eq!(alive(), 0);
}

#[test]
fn a_stage_whose_runtime_is_gone_reports_that() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let source = runtime().block_on(producer(Buffer::<u8>::new()).start()).unwrap();
    runtime().block_on(async {
        assert!(matches!(ConsumerProbe::new(&source).expect_ending().await, Ending::Failed(_)));
        assert!(source.ended().await.is_err());
        assert!(source.join().await.unwrap_err().to_string().contains("cancelled"));
    });
}
