use crate::fixtures::*;
use futures::{StreamExt, stream};
use stage_broadway::Pipeline;
use stage_core::testing::ConsumerProbe;
use stage_producers::{PushError, channel};

#[tokio::test(start_paused = true)]
async fn a_full_channel_refuses_and_gives_the_item_back() {
    let (sender, producer) = channel(1);
    sender.try_send(1).unwrap();
    assert_eq!(sender.try_send(2), Err(PushError::Full(2)));
    assert_eq!(sender.send_timeout(3, SECOND).await, Err(PushError::Timeout(3)));
    drop(producer);
    assert_eq!(sender.send(4).await, Err(PushError::Closed(4)));
}

#[tokio::test(start_paused = true)]
async fn with_no_capacity_it_accepts_only_against_unmet_demand() {
    let (sender, producer) = channel(0);
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    quiesce().await;
    assert_eq!(sender.try_send(0), Err(PushError::Full(0)));
    probe.ask(2);
    quiesce().await;
    assert_eq!([1, 2, 3].map(|n| sender.try_send(n).is_ok()), [true, true, false]);
    probe.expect([1, 2]).await;
    probe.ask(5);
    quiesce().await;
    probe.cancel();
    quiesce().await;
    assert_eq!(sender.try_send(4), Err(PushError::Full(4)));
}

#[tokio::test]
async fn every_form_of_sending_arrives_and_it_ends_with_its_senders() {
    let (sender, producer) = channel(2);
    let (blocking, sink) = (sender.clone(), sender.clone().into_sink());
    std::thread::spawn(move || (0..500).try_for_each(|n| blocking.blocking_send(n)));
    tokio::spawn(stream::iter(500..1000).map(Ok).forward(sink));
    tokio::spawn(async move { sender.send(1000).await });
    let mut got = all(producer).await;
    got.sort();
    assert!(got.into_iter().eq(0..=1000));
}

#[tokio::test(start_paused = true)]
async fn a_sender_awaits_its_own_outcome() {
    let (sender, producer) = channel::<stage_core::Message<&str>>(0);
    let parse = Pipeline::builder("parse").producer(producer);
    let _pipeline = parse.process(async |it| Ok(it.data.parse::<u8>()?)).start().await.unwrap();
    assert!(sender.submit("1").await.unwrap().await.is_success());
    assert!(sender.submit("x").await.unwrap().await.failure().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_stop_delivers_what_was_accepted() {
    let (sender, producer) = channel(10);
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    (0..3).for_each(|n| sender.try_send(n).unwrap());
    stage.stop();
    quiesce().await;
    assert_eq!(sender.try_send(3), Err(PushError::Closed(3)));
    probe.ask(10);
    probe.expect(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn what_a_failed_stage_leaves_in_its_channel_is_counted() {
    let (sender, producer) = channel(10);
    let stage = stage_core::producer(producer).start().await.unwrap();
    (0..3).for_each(|n| sender.try_send(n).unwrap());
    stage.cast(|_| panic!("in a call")).unwrap();
    stage.ended().await.unwrap_err();
    assert_eq!((stage.stats().discarded, sender.is_closed()), (3, true));
}
