use crate::fixtures::*;
use futures::FutureExt;
use stage_core::{Buffer, Keep, PushError, Status, producer, testing::ConsumerProbe};
use std::time::Duration;

#[tokio::test(start_paused = true)]
async fn nothing_arrives_while_paused_and_all_of_it_after() {
    for from_the_start in [false, true] {
        let builder = producer(Buffer::new());
        let source = if from_the_start { builder.paused() } else { builder }.start().await.unwrap();
        let mut probe = ConsumerProbe::new(&source);
        probe.ask(10);
        if !from_the_start {
            source.pause();
        }
        (1..=5).for_each(|n| source.try_push(n).unwrap());
        probe.expect_silence().await;
        assert_eq!((source.stats().status, source.demand()), (Status::Paused, 0));
        source.resume();
        probe.expect(1..=5).await;
        assert_eq!(source.demand(), 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shedding_buffer_keeps_the_first_or_the_last_and_warns_once() {
    for (keep, kept, shed) in [(Keep::First, [1, 2, 3], [4, 5]), (Keep::Last, [3, 4, 5], [1, 2])] {
        let log = logged(async {
            let discarded = Log::new();
            let hook = discarded.clone();
            let source = producer(Buffer::new()).buffer_size(3).buffer_keep(keep);
            let source = source.on_discard(move |n| hook.push(n)).start().await.unwrap();
            for n in 1..=5 {
                source.push(n).await.unwrap();
            }
            assert_eq!((source.buffered(), source.stats().discarded), (3, 2));
            assert_eq!(discarded.take(), shed);
            let mut probe = ConsumerProbe::new(&source);
            probe.ask(5);
            probe.expect(kept).await;
            probe.expect_silence().await;
        });
        assert_eq!(log.await.matches("events discarded").count(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_discarded_message_is_requeued() {
    let (acker, calls) = recorder(Duration::ZERO);
    let source = producer(Buffer::new()).buffer_size(1).buffer_keep(Keep::Last);
    let source = source.start().await.unwrap();
    (1..=2).for_each(|n| source.try_push(acker.message((), n)).unwrap());
    quiesce().await;
    assert_eq!(calls.take(), ["requeue 0ns [1]"]);
}

#[tokio::test(start_paused = true)]
async fn a_full_buffer_makes_pushers_wait_in_order() {
    let source = producer(Buffer::new()).buffer_size(1).start().await.unwrap();
    source.push(0).await.unwrap();
    assert_eq!(source.try_push(9), Err(PushError::Full(9)));
    assert!(source.push(9).now_or_never().is_none());
    for n in 1..=3 {
        let outlet = source.outlet();
        tokio::spawn(async move { outlet.push(n).await });
    }
    quiesce().await;
    assert_eq!(source.buffered(), 1);
    let mut probe = ConsumerProbe::new(&source);
    probe.ask(4);
    probe.expect(0..=3).await;
}

#[tokio::test(start_paused = true)]
async fn the_buffer_holds_10_000_unless_unbounded() {
    let bounded = producer(Buffer::new()).start().await.unwrap();
    let unbounded = producer(Buffer::new()).buffer_unbounded().start().await.unwrap();
    assert_eq!((0..20_000).filter(|&n| bounded.try_push(n).is_ok()).count(), 10_000);
    assert_eq!((0..20_000).filter(|&n| unbounded.try_push(n).is_ok()).count(), 20_000);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_pusher_gets_its_event_back_when_the_stage_stops() {
    let source = producer(Buffer::new()).buffer_size(0).start().await.unwrap();
    let (pushed, ()) = tokio::join!(source.push(7), async { source.stop() });
    assert_eq!(pushed, Err(PushError::Closed(7)));
}
