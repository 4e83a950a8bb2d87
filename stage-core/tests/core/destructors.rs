//! Values whose destructors panic. They come in twos or more, as a second panic can abort.

use crate::fixtures::*;
use futures::{StreamExt, stream};
use stage_core::{
    Buffer, CallError, Consumer, Demand, Ending, Events, Failure, FailureKind, Keep, Producer,
    Restart, Status, WorkerPool, consumer, consumer_fn, consumer_from,
    dispatch::{Broadcast, Partition},
    isolate, producer,
    testing::{ConsumerProbe, ProducerProbe},
};
use std::{future::pending, mem::forget};

/// A consumer with a destructor that panics. It fails on each event.
#[derive(Debug)]
struct Failing(PanicsOnDrop);

impl Consumer for Failing {
    type Event = u8;

    async fn handle_events(&mut self, mut events: Events<'_, u8>) -> Result<(), Failure> {
        Err(format!("event {}", events.next().unwrap()).into())
    }
}

#[tokio::test(start_paused = true)]
async fn shed_and_leftover_events_are_counted_and_logged() {
    let log = logged(async {
        let source = producer(Buffer::new()).buffer_size(3).buffer_keep(Keep::Last);
        let source = source.start().await.unwrap();
        (0..5).for_each(|_| source.try_push(PanicsOnDrop).unwrap());
        quiesce().await;
        assert_eq!((source.stats().status, source.stats().discarded), (Status::Running, 2));
        source.stop();
        soon(source.ended()).await.unwrap();
        assert_eq!(source.stats().discarded, 5);
    });
    assert_eq!(log.await.matches("in a destructor").count(), 5);
}

#[tokio::test(start_paused = true)]
async fn events_that_a_callback_leaves_fail_it_as_if_it_had_dropped_them() {
    #[derive(Debug)]
    struct Ignoring;

    impl Consumer for Ignoring {
        type Event = PanicsOnDrop;

        async fn handle_events(&mut self, _: Events<'_, PanicsOnDrop>) -> Result<(), Failure> {
            Ok(())
        }
    }

    let source = ProducerProbe::start().await;
    source.emit([PanicsOnDrop, PanicsOnDrop, PanicsOnDrop]);
    let sink = consumer(Ignoring).subscribe_to(&source, Demand::default()).start().await.unwrap();
    let error = soon(sink.join()).await.unwrap_err();
    assert_eq!(error.failure().to_string(), "panicked: in a destructor");
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_outlives_its_originals_and_a_subscribers_clones_and_selector() {
    let source = producer(Buffer::new()).dispatcher(Broadcast::new()).paused();
    let source = source.start().await.unwrap();
    let held = PanicsOnDrop;
    let selecting = Demand::default().selector(move |_| matches!(&held, PanicsOnDrop));
    let leaving = ConsumerProbe::with_options(&source, selecting).unwrap();
    let mut staying = ConsumerProbe::with_options(&source, Demand::default()).unwrap();
    (0..3).for_each(|_| source.try_push(PanicsOnDrop).unwrap());
    source.resume();
    drop(leaving);
    source.try_push(PanicsOnDrop).unwrap();
    forget(staying.take(4).await);
    soon(source.shutdown()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_failed_stages_state_does_not_hide_the_cause() {
    let source = ProducerProbe::start().await;
    source.emit([1]);
    let sink = consumer(Failing(PanicsOnDrop)).subscribe_to(&source, Demand::default());
    let error = soon(sink.start().await.unwrap().join()).await.unwrap_err();
    assert_eq!(error.failure().to_string(), "event 1");
}

#[tokio::test(start_paused = true)]
async fn a_stage_restarts_past_its_old_state_and_ends_past_its_factory() {
    let (source, held) = (ProducerProbe::start().await, PanicsOnDrop);
    source.emit(1..=5);
    let sink = consumer_from(move || Failing(held.clone())).restart(Restart::limit(2, 60 * SECOND));
    let sink = sink.subscribe_to(&source, Demand::default()).start().await.unwrap();
    assert_eq!(soon(sink.ended()).await.unwrap_err().failure().to_string(), "event 3");
    assert_eq!((sink.stats().restarts, source.buffered()), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_state_that_nobody_takes_is_dropped_without_a_panic() {
    let refused = consumer(Failing(PanicsOnDrop)).restart(Restart::default()).start().await;
    assert!(refused.unwrap_err().to_string().contains("`restart`"));
    let sink = consumer(Failing(PanicsOnDrop)).start().await.unwrap();
    sink.stop();
    soon(sink.ended()).await.unwrap();
    drop(sink);
}

#[tokio::test(start_paused = true)]
async fn a_dispatcher_and_a_discard_hook_end_with_their_stage() {
    let (first, second) = (PanicsOnDrop, PanicsOnDrop);
    let source = producer(Buffer::<u8>::new())
        .dispatcher(Partition::by_key(2, move |_| size_of_val(&first)))
        .on_discard(move |_| _ = size_of_val(&second));
    let source = source.start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&source, Demand::default().partition(0)).unwrap();
    soon(source.shutdown()).await.unwrap();
    assert!(matches!(probe.expect_ending().await, Ending::Finished));
}

#[tokio::test(start_paused = true)]
async fn the_deadline_is_reported_past_the_callback_and_the_calls_that_it_drops() {
    let (source, held) = (ProducerProbe::start().await, PanicsOnDrop);
    let stuck = consumer_fn(move |event: PanicsOnDrop| {
        let _ = size_of_val(&held);
        async move {
            let _event = event;
            pending().await
        }
    });
    let sink = consumer(stuck).subscribe_to(&source, Demand::default()).start().await.unwrap();
    source.emit([PanicsOnDrop]);
    quiesce().await;
    for held in [PanicsOnDrop, PanicsOnDrop] {
        sink.cast(move |_| drop(held)).unwrap();
    }
    let held = PanicsOnDrop;
    assert_eq!(sink.call(move |_| drop(held)).await, Err(CallError::Busy));
    sink.stop();
    assert_eq!(soon(sink.ended()).await.unwrap_err().failure().kind(), FailureKind::Timeout);
    let held = PanicsOnDrop;
    assert_eq!(sink.cast(move |_| drop(held)), Err(CallError::Ended));
}

#[tokio::test(start_paused = true)]
async fn a_callbacks_own_future_fails_the_stage_with_that_cause() {
    struct Manual;

    impl Consumer for Manual {
        type Event = u8;

        fn handle_events(
            &mut self,
            _: Events<'_, u8>,
        ) -> impl Future<Output = Result<(), Failure>> {
            let held = PanicsOnDrop;
            std::future::poll_fn(move |_| Ok(_ = size_of_val(&held)).into())
        }
    }

    let source = ProducerProbe::start().await;
    source.emit([1]);
    let sink = consumer(Manual).subscribe_to(&source, Demand::default()).start().await.unwrap();
    assert_eq!(soon(sink.ended()).await.unwrap_err().failure().kind(), FailureKind::Panic);
}

#[tokio::test(start_paused = true)]
async fn isolated_work_fails_past_its_own_output() {
    let held = PanicsOnDrop;
    let work = std::future::poll_fn(move |_| Ok(held.clone()).into());
    assert_eq!(isolate(None, work).await.unwrap_err().kind(), FailureKind::Panic);
}

#[tokio::test(start_paused = true)]
async fn a_pool_reports_its_jobs_past_its_stream_and_its_closure() {
    let (first, second) = (PanicsOnDrop, std::sync::Arc::new(PanicsOnDrop));
    let items = stream::iter(0..9).inspect(move |_| _ = size_of_val(&first));
    let pool = WorkerPool::new(3, move |_| std::future::ready(Ok(_ = size_of_val(&second))));
    let run = pool.run(items);
    drop(pool);
    assert_eq!(soon(run).await.unwrap().succeeded, 9);
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_is_cut_off_drops_its_jobs_and_their_events() {
    let source = ProducerProbe::start().await;
    let pool = WorkerPool::new(2, async |event: PanicsOnDrop| {
        let _event = event;
        pending().await
    });
    let pool = consumer(pool.restart(Restart::default())).subscribe_to(&source, Demand::up_to(6));
    let pool = pool.start().await.unwrap();
    source.emit(std::iter::repeat_with(|| PanicsOnDrop).take(6));
    quiesce().await;
    assert_eq!(soon(pool.shutdown()).await.unwrap_err().failure().kind(), FailureKind::Timeout);
    quiesce().await;
    assert_eq!(source.buffered(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_mapped_producer_ends_past_each_of_its_functions() {
    let [first, second] = [PanicsOnDrop, PanicsOnDrop].map(|held| move |n| n + size_of_val(&held));
    let source = producer(Buffer::<usize>::new().map(first).map(second)).start().await.unwrap();
    source.cast(|_| panic!("in a call")).unwrap();
    let error = soon(source.ended()).await.unwrap_err();
    assert_eq!(error.failure().to_string(), "panicked: in a call");
}
