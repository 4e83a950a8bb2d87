//! Stages that lose their runtime or their last handle.

use crate::fixtures::*;
use futures::{FutureExt, TryStreamExt};
use stage_core::{
    Buffer, CallError, Demand, Message, Outcome, PushError, Status, WorkerPool, consumer, producer,
    producer_consumer, testing::ConsumerProbe, transform_fn,
};
use tokio::runtime::{Builder, Runtime};

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

#[test]
fn a_dropped_runtime_fails_its_stages_and_releases_their_messages() {
    for has_run in [false, true] {
        let first = runtime();
        let (source, pool, outcomes) = first.block_on(async {
            let source = producer(Buffer::new()).start().await.unwrap();
            let pool = WorkerPool::new(2, async |message: Message<u8>| {
                let _held = message;
                std::future::pending().await
            });
            let pool = consumer(pool).subscribe_to(&source, Demand::up_to(4));
            let pool = pool.start().await.unwrap();
            let outcomes = Vec::from_iter((0..9).map(Message::new).map(|mut message| {
                let outcome = message.outcome();
                source.try_push(message).unwrap();
                outcome
            }));
            if has_run {
                quiesce().await;
            }
            (source, pool, outcomes)
        });
        drop(first);

        for outcome in outcomes {
            assert!(matches!(outcome.now_or_never(), Some(Outcome::Released)));
        }
        assert_eq!((source.stats().status, pool.stats().status), (Status::Failed, Status::Failed));
        assert!(matches!(source.try_push(Message::new(9)), Err(PushError::Closed(_))));
        runtime().block_on(async {
            assert_eq!(pool.call(|_| ()).await, Err(CallError::Ended));
            assert!(pool.subscribe_to(&source, Demand::default()).is_err());
            assert!(soon(pool.join()).await.is_err());
        });
    }
}

#[test]
fn a_dropped_runtime_refuses_a_push_that_waits() {
    let first = runtime();
    let source = first.block_on(producer(Buffer::new()).buffer_size(0).start()).unwrap();
    let mut push = source.push(1).boxed();
    assert_eq!((&mut push).now_or_never(), None);
    drop(first);
    assert_eq!(push.now_or_never(), Some(Err(PushError::Closed(1))));
}

#[tokio::test(start_paused = true)]
async fn paused_stages_resume_when_their_last_handle_is_dropped() {
    let source = producer(numbers(0..3)).paused().start().await.unwrap();
    let middle = producer_consumer(transform_fn(|n| Ok([n]))).paused();
    let middle = middle.subscribe_to(&source, Demand::default()).start().await.unwrap();
    let events = middle.stream(Demand::default()).unwrap();
    quiesce().await;
    drop((source, middle));
    assert_eq!(soon(events.try_collect::<Vec<_>>()).await.unwrap(), [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_pause_holds_while_an_outlet_is_left() {
    let source = producer(Buffer::new()).paused().start().await.unwrap();
    let mut probe = ConsumerProbe::with_options(&source, Demand::default()).unwrap();
    let outlet = source.outlet();
    outlet.try_push(1).unwrap();
    drop(source);
    probe.expect_silence().await;
    drop(outlet);
    probe.expect([1]).await;
}
