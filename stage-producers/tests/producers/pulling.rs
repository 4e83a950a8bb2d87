//! `iter`, `stream` and `poll`.

use crate::fixtures::*;
use futures::{StreamExt, stream as streams};
use stage_core::{
    Backoff, Failure, Status,
    testing::{ConsumerProbe, check_producer},
};
use stage_producers::{iter, poll, stream};
use std::{future::ready, time::Duration};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn they_follow_the_protocol() {
    let expected: Vec<u32> = (0..50).collect();
    assert_eq!(check_producer(iter(0..), 50).await.unwrap(), expected);
    let stalling = streams::iter(0..50).chain(streams::pending());
    assert_eq!(check_producer(stream(stalling), 50).await.unwrap(), expected);
    let mut numbers = 0..50;
    let fetch = move |n| ready(Ok(numbers.by_ref().take(n).collect::<Vec<_>>()));
    assert_eq!(check_producer(poll(fetch), 50).await.unwrap(), expected);
    assert_eq!(all(stream(streams::iter(0..50))).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_polled_only_under_demand() {
    let pulled = Count::default();
    let counter = pulled.clone();
    let numbers = stream(streams::repeat_with(move || counter.add(1)));
    let stage = stage_core::producer(numbers).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.expect_silence().await;
    assert_eq!(pulled.get(), 0);
    probe.ask(3);
    probe.expect(0..3).await;
    probe.expect_silence().await;
    assert_eq!(pulled.get(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_poller_caps_each_call_and_fetches_again_at_once() {
    let stage = stage_core::producer(poll(|n| ready(Ok(vec![n; n]))).max_items(2));
    let (stage, began) = (stage.start().await.unwrap(), Instant::now());
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(5);
    probe.expect([2, 2, 2, 2, 1]).await;
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn more_consumers_never_mean_more_empty_polls() {
    let calls = Count::default();
    let counter = calls.clone();
    let nothing = poll(move |_| {
        counter.add(1);
        ready(Ok(None::<u8>))
    });
    let stage = stage_core::producer(nothing).start().await.unwrap();
    let mut probes = Vec::new();
    for _ in 0..19 {
        let probe = ConsumerProbe::new(&stage);
        probe.ask(10);
        probes.push(probe);
        sleep(SECOND / 20).await;
    }
    assert_eq!(calls.get(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_poller_backs_off_on_errors_and_ends_on_a_permanent_one() {
    let mut replies =
        [Err("down".into()), Err("down".into()), Ok([7]), Err(Failure::permanent("gone"))]
            .into_iter();
    let flaky = poll(move |_| ready(replies.next().unwrap()));
    let flaky = flaky.backoff(Backoff::exponential(SECOND, SECOND * 60));
    let (stage, began) = (stage_core::producer(flaky).start().await.unwrap(), Instant::now());
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(1);
    quiesce().await;
    assert_eq!(stage.stats().status, Status::Recovering);
    probe.expect([7]).await;
    assert_eq!((began.elapsed(), stage.stats().status), (SECOND * 3, Status::Running));
    probe.ask(1);
    assert!(stage.join().await.unwrap_err().to_string().contains("gone"));
}

#[tokio::test]
async fn a_poller_refuses_bad_settings() {
    let poller = poll(|_| ready(Ok([1]))).max_items(0);
    let error = stage_core::producer(poller).start().await.unwrap_err();
    assert!(error.to_string().contains("max_items"), "{error}");
}
