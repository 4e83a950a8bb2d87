use crate::{source::*, support::*};
use stage_broadway::Pipeline;
use stage_core::Action;
use tokio::time::{Instant, sleep};

pub async fn an_ack_is_for_good<S: Source>() {
    let source = filled::<S>(0..20).await;
    let mut first = probed(source.producer()).await;
    ack_all(take(&mut first.1, 20).await).await;
    stop::<S>(first).await;
    source.publish(bodies(20..22)).await;
    let (_stage, mut probe) = probed(source.producer()).await;
    let got = take(&mut probe, 2).await;
    assert_eq!(sorted::<S>(&got), [20, 21]);
    ack_all(got).await;
    assert_no_more::<S>(&mut probe, S::FACTS.lease * 3 / 2).await;
}

pub async fn a_requeue_or_a_drop_comes_again_no_sooner_than_its_delay<S: Source>() {
    let source = filled::<S>(0..2).await;
    let (_stage, mut probe) = probed(source.producer()).await;
    let (mut got, began) = (take(&mut probe, 2).await, Instant::now());
    let (delayed, dropped) = (number::<S>(&got[0]), number::<S>(&got[1]));
    got[0].on_failure(Action::RequeueAfter(MS * 3000));
    got[0].fail("later").await.unwrap();
    drop(got);
    let mut due = vec![delayed, dropped];
    while !due.is_empty() {
        let again = take(&mut probe, 1).await;
        let number = number::<S>(&again[0]);
        assert!(again[0].is_redelivered() && due.contains(&number));
        // A lower bound, which no load on the machine can break. A broker may count in its own steps.
        assert!(number == dropped || began.elapsed() >= MS * 2900);
        due.retain(|&it| it != number);
        ack_all(again).await;
    }
}

pub async fn a_message_that_always_fails_does_not_spin<S: Source>() {
    let source = filled::<S>(0..1).await;
    let pipeline = Pipeline::builder("test").producer(source.producer());
    let pipeline = pipeline.process(async |_| Err::<(), _>("no".into())).start().await.unwrap();
    let tries = || pipeline.stats().failed + pipeline.stats().retried;
    eventually("it has failed", async || tries() > 0).await;
    let (began, before) = (Instant::now(), tries());
    let_pass(2000).await;
    let failures = tries() - before;
    assert!(u128::from(failures) <= began.elapsed().as_millis() / 100, "{failures}");
}

pub async fn a_reject_is_for_good_and_is_in_the_dead_letter_place<S: Source>() {
    let source = filled::<S>(7..8).await;
    let mut first = probed(source.producer()).await;
    let mut message = take(&mut first.1, 1).await.remove(0);
    message.on_failure(Action::Reject);
    message.fail("no").await.unwrap();
    stop::<S>(first).await;
    assert_eq!(source.dead_letters(1).await, bodies(7..8));
    let (_stage, mut probe) = probed(source.producer()).await;
    assert_no_more::<S>(&mut probe, S::FACTS.lease * 3 / 2).await;
}

pub async fn a_message_held_for_three_leases_is_delivered_once<S: Source>() {
    let source = filled::<S>(0..4).await;
    let (_stage, mut probe) = probed(source.producer()).await;
    // Any that are prefetched wait meanwhile.
    let mut held = take(&mut probe, 2).await;
    sleep(S::FACTS.lease * 3).await;
    held.extend(take(&mut probe, 2).await);
    assert_no_more::<S>(&mut probe, S::FACTS.lease * 3 / 2).await;
    assert_eq!(sorted::<S>(&held), [0, 1, 2, 3]);
    assert!(held.iter().all(|it| !it.is_redelivered() && !it.is_lost()));
    ack_all(held).await;
}

pub async fn a_body_can_be_empty_binary_or_large<S: Source>() {
    let mut sent = vec![vec![b'x'; 250_000], "ü\r\n😀".into()];
    if !S::FACTS.needs_text {
        sent.extend([Vec::new(), Vec::from_iter(0..=255)]);
    }
    let source = filled::<S>(0..0).await;
    source.publish(sent.clone()).await;
    let got = read::<S>(source.producer(), sent.len()).await;
    assert!(sent.iter().all(|body| got.contains(body)));
}
