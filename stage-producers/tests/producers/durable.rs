use crate::{
    durable_fixtures::{drain, place, unless_it_hangs},
    fixtures::SECOND,
};
use futures::{FutureExt, StreamExt, future::join_all};
use stage_broadway::Pipeline;
use stage_core::{Action, Demand, Failure};
use stage_producers::durable::{DurableErrorKind, DurableQueue};
use std::{path::Path, sync::Barrier, time::Duration};

#[tokio::test]
async fn unacked_items_come_again_after_a_restart() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many(vec![1, 2, 3, 4]).await.unwrap();
    queue.pop().await.unwrap().unwrap().ack().await.unwrap();
    let _out = queue.pop().await.unwrap();
    queue.pop().await.unwrap().unwrap().release().await.unwrap();
    queue.shutdown().await;
    let queue = DurableQueue::<u8>::open(&path).await.unwrap();
    assert_eq!(drain(&queue).await, [(2, 2), (3, 1), (4, 1)]);
}

#[tokio::test]
async fn a_delayed_item_comes_later_and_a_restart_does_not_hurry_it() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many(vec![1, 2]).await.unwrap();
    for delay in [SECOND * 3600, Duration::from_millis(20)] {
        let mut message = queue.pop().await.unwrap().unwrap();
        message.on_failure(Action::RequeueAfter(delay));
        message.fail("later").await.unwrap();
    }
    queue.shutdown().await;
    let queue = DurableQueue::<u8>::open(&path).await.unwrap();
    let mut again = queue.pop().await.unwrap().unwrap();
    again.ack().await.unwrap();
    assert_eq!((again.data.item, again.data.receive_count, again.is_redelivered()), (2, 2, true));
    assert_eq!((drain(&queue).await, queue.len()), (vec![], 1));
}

#[tokio::test]
async fn rejected_items_can_be_listed_requeued_and_removed() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    join_all((0..100_u8).map(|n| queue.push(n).map(Result::unwrap))).await;
    let pipeline =
        Pipeline::builder("small").producer(queue.producer().until_empty()).process(async |it| {
            if it.data.item < 98 { Ok(()) } else { Err(Failure::permanent("too large")) }
        });
    assert_eq!(pipeline.start().await.unwrap().join().await.unwrap().succeeded, 98);
    let aside = queue.set_aside(0, 10).await.unwrap();
    assert!(aside.iter().map(|it| it.item).eq([Some(98), Some(99)]));
    assert!(queue.requeue(aside[0].id).await.unwrap() && queue.remove(aside[1].id).await.unwrap());
    assert_eq!(drain(&queue).await, [(98, 2)]);
    assert_eq!(queue.set_aside(0, 10).await.unwrap(), []);
}

#[tokio::test]
async fn an_item_that_no_longer_deserializes_is_set_aside() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many(vec![1, 300, 3]).await.unwrap();
    queue.shutdown().await;
    let queue = DurableQueue::<u8>::open(&path).await.unwrap();
    assert_eq!(drain(&queue).await, [(1, 1), (3, 1)]);
    let aside = &queue.set_aside(0, 10).await.unwrap()[0];
    assert_eq!((aside.item, &*aside.json, aside.reason.is_some()), (None, "300", true));
}

#[tokio::test]
async fn a_refused_item_comes_back_with_the_cause() {
    let (_dir, path) = place();
    let queue = DurableQueue::open_bounded(&path, 1).await.unwrap();
    let kind = queue.push(f64::NAN).await.unwrap_err().error().kind();
    assert_eq!(kind, DurableErrorKind::Unstorable);
    queue.push(1.0).await.unwrap();
    let full = queue.try_push(2.0).await.unwrap_err();
    assert_eq!((full.error().kind(), full.into_inner()), (DurableErrorKind::Full, 2.0));
    let late = queue.push_timeout(2.0, Duration::ZERO).await.unwrap_err();
    assert_eq!(late.error().kind(), DurableErrorKind::Timeout);
    let make_room = async { queue.pop().await.unwrap().unwrap().ack().await.unwrap() };
    tokio::join!(queue.push(3.0), make_room).0.unwrap();
    queue.close();
    assert_eq!(queue.push(4.0).await.unwrap_err().error().kind(), DurableErrorKind::Closed);
    assert_eq!(drain(&queue).await, [(3.0, 1)]);
    assert!(queue.pop().await.unwrap().is_none());
}

#[tokio::test]
async fn a_cancelled_pop_takes_nothing() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push(7).await.unwrap();
    if let Some(Ok(Some(mut too_quick))) = queue.pop().now_or_never() {
        too_quick.release().await.unwrap();
    }
    assert_eq!(queue.pop().await.unwrap().unwrap().data.receive_count, 1);
}

#[tokio::test]
async fn space_is_reused() {
    let (_dir, path) = place();
    let mut sizes = Vec::new();
    for _ in 0..4 {
        let queue = DurableQueue::open(&path).await.unwrap();
        queue.push_many(vec!["x".repeat(20_000); 50]).await.unwrap();
        drain(&queue).await;
        queue.shutdown().await;
        sizes.push(path.metadata().unwrap().len());
    }
    assert!(sizes[3] < sizes[0] * 11 / 10, "{sizes:?}");
}

#[tokio::test]
async fn the_other_forms_of_pop_wait_as_it_does() {
    let (_dir, path) = place();
    let (queue, mut got) = (DurableQueue::open(&path).await.unwrap(), Vec::new());
    let late = queue.pop_timeout(Duration::ZERO).await.unwrap_err();
    assert_eq!(late.kind(), DurableErrorKind::Timeout);
    queue.push_many(vec![1, 2]).await.unwrap();
    while got.len() < 2 {
        queue.pop_many(&mut got, 2).await.unwrap();
    }
    got[0].on_failure(Action::RequeueAfter(Duration::from_millis(20)));
    got[0].fail("later").await.unwrap();
    let thread = std::thread::spawn(move || queue.blocking_pop());
    assert_eq!(thread.join().unwrap().unwrap().unwrap().data.item, got[0].data.item);
}

/// A queue of these items, whose file refuses every ack as a failing disk would.
async fn refusing_acks(path: &Path, items: Vec<u8>) -> DurableQueue<u8> {
    let queue = DurableQueue::open(path).await.unwrap();
    queue.push_many(items).await.unwrap();
    queue.shutdown().await;
    let refuse = "CREATE TRIGGER refuse BEFORE DELETE ON items BEGIN SELECT RAISE(FAIL, 'no'); END";
    rusqlite::Connection::open(path).unwrap().execute_batch(refuse).unwrap();
    DurableQueue::open(path).await.unwrap()
}

#[tokio::test]
async fn a_waiting_producer_fails_when_an_ack_cannot_be_written() {
    let (_dir, path) = place();
    let queue = refusing_acks(&path, vec![7]).await;
    let stage = stage_core::producer(queue.producer()).start().await.unwrap();
    let mut messages = stage.stream(Demand::default()).unwrap();
    let mut message = messages.next().await.unwrap().unwrap();
    // The ack is sent, and its answer is not read until the producer has ended.
    let ack = message.ack().map(|result| result.is_err()).shared();
    ack.clone().now_or_never();
    let error = unless_it_hangs(stage.join()).await.unwrap_err();
    assert!(error.to_string().contains("could not be settled"), "{error}");
    assert!(ack.await);

    queue.shutdown().await;
    let queue = DurableQueue::<u8>::open(&path).await.unwrap();
    assert_eq!(queue.try_pop().await.unwrap().unwrap().data.item, 7);
}

#[tokio::test]
async fn a_producer_does_not_wait_for_an_item_that_another_failed_to_settle() {
    let (_dir, path) = place();
    let queue = refusing_acks(&path, vec![1, 2]).await;
    queue.pop().await.unwrap().unwrap().ack().await.unwrap_err();
    let pipeline = Pipeline::builder("rest")
        .producer(queue.producer().until_empty().on_success(Action::Reject))
        .process(async |_| Ok(()));
    let error = unless_it_hangs(pipeline.start().await.unwrap().join()).await.unwrap_err();
    assert!(error.to_string().contains("could not be settled"), "{error}");
}

#[tokio::test]
async fn try_push_from_many_threads_never_finds_an_unbounded_queue_full() {
    let (_dir, path) = place();
    let (queue, barrier) = (DurableQueue::open(&path).await.unwrap(), Barrier::new(4));
    let push = || {
        barrier.wait();
        let pushes = join_all((0..10_000_u16).map(|n| queue.try_push(n)));
        futures::executor::block_on(pushes).iter().filter(|it| it.is_err()).count()
    };
    let refused = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(push)).map(|thread| thread.join().unwrap())
    });
    assert_eq!((refused, queue.len()), ([0; 4], 40_000));
}

#[tokio::test]
async fn try_push_stays_behind_a_waiting_push_until_that_is_cancelled() {
    let (_dir, path) = place();
    let queue = DurableQueue::open_bounded(&path, 2).await.unwrap();
    queue.push(1).await.unwrap();
    let mut waiting = Box::pin(queue.push_many(vec![2, 3]));
    for _ in 0..2 {
        assert!((&mut waiting).now_or_never().is_none());
        // Calls are answered in order, so after this the push has heard that there is no room.
        queue.set_aside(0, 1).await.unwrap();
    }
    assert_eq!(queue.try_push(4).await.unwrap_err().error().kind(), DurableErrorKind::Full);
    drop(waiting);
    queue.try_push(5).await.unwrap();
    assert_eq!(drain(&queue).await, [(1, 1), (5, 1)]);
}

#[tokio::test]
async fn a_pop_does_not_wait_for_the_end_of_a_queue_that_cannot_end() {
    let (_dir, path) = place();
    let queue = refusing_acks(&path, vec![7]).await;
    let mut message = queue.pop().await.unwrap().unwrap();
    let strand = async {
        queue.close();
        message.ack().await.unwrap_err();
    };
    let (popped, ()) = unless_it_hangs(futures::future::join(queue.pop(), strand)).await;
    assert_eq!(popped.unwrap_err().kind(), DurableErrorKind::Storage);
}
