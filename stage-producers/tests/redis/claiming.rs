use crate::fixtures::*;
use tokio::time::Instant;

#[tokio::test]
async fn a_named_consumer_takes_up_its_own_entries_first_and_no_others() {
    let stream = Stream::filled(0..5).await;
    stream.abandon("other", 1).await;
    stream.abandon("me", 2).await;
    let options = stream.options().consumer("me").claim_after(MS * 3_600_000);
    let (_stage, mut probe) = probed(Redis::new(options)).await;
    let got = take(&mut probe, 4).await;
    assert_eq!(numbers(&got), [1, 2, 3, 4]);
    assert_eq!(Vec::from_iter(got.iter().map(Message::is_redelivered)), [true, true, false, false]);
}

#[tokio::test]
async fn all_that_a_dead_consumer_held_is_claimed_uncharged_and_its_name_is_removed() {
    let (stream, began) = (Stream::filled(0..3001).await, Instant::now());
    stream.abandon("stage-dead", 3001).await;
    let options = stream.options().claim_after(MS * 2000).max_deliveries(1);
    let (_stage, mut probe) = probed(Redis::new(options)).await;
    let got = take(&mut probe, 3001).await;
    assert!(began.elapsed() >= MS * 2000);
    assert_eq!(numbers(&got), Vec::from_iter(0..3001));
    assert!(got.iter().all(|it| it.is_redelivered() && it.data.receive_count() == 1));
    probe.ask(1);
    eventually("only this consumer is left", async || stream.consumers().await == 1).await;
}

#[tokio::test]
async fn a_crash_counts_against_an_entry_that_was_held_alone() {
    let stream = Stream::filled(0..4).await;
    stream.abandon("alone", 1).await;
    // The last of these goes stale a sweep after the others.
    stream.abandon("together", 2).await;
    let_pass(1800).await;
    stream.abandon("together", 1).await;
    let dead = format!("{}-dead", stream.key);
    let options = stream.options().claim_after(MS * 3000).max_deliveries(1);
    let (_stage, mut probe) = probed(Redis::new(options.dead_letter_stream(&dead))).await;
    assert_eq!(numbers(&take(&mut probe, 3).await), [1, 2, 3]);
    eventually("it is a dead letter", async || !stream.entries(&dead).await.is_empty()).await;
    let letter = &stream.entries(&dead).await[0];
    assert_eq!((&*letter["body"], &*letter["stage-deliveries"]), ("0", "1"));
}

#[tokio::test]
async fn an_entry_that_another_has_claimed_is_not_renewed_requeued_or_rejected() {
    let stream = Stream::filled(0..4).await;
    let dead = format!("{}-dead", stream.key);
    let options = stream.options().claim_after(MS * 2000).dead_letter_stream(&dead);
    let (_stage, mut probe) = probed(Redis::new(options)).await;
    let mut held = take(&mut probe, 4).await;
    let ids = Vec::from_iter(held[..3].iter().map(|it| it.data.id()));
    stream.call::<()>(cmd("XCLAIM").arg(&[&stream.key, GROUP, "other", "0"]).arg(ids)).await;
    held[0].fail("requeued").await.unwrap();
    held[1].on_failure(Action::Reject);
    held[1].fail("rejected").await.unwrap();
    eventually("the renewal finds it gone", async || held[2].is_lost()).await;
    assert!(!held[3].is_lost());
    let is_others = Vec::from_iter(stream.pending().await.iter().map(|it| it.1 == "other"));
    assert_eq!(is_others, [true, true, true, false]);
    assert!(stream.entries(&dead).await.is_empty());
}

#[tokio::test]
async fn renewals_keep_entries_from_a_second_consumer_and_count_no_delivery() {
    let stream = Stream::filled(0..1500).await;
    let options = stream.options().claim_after(MS * 2000);
    let (_stage, mut probe) = probed(Redis::new(options.clone())).await;
    let held = take(&mut probe, 1500).await;
    let (_other, mut other) = probed(Redis::new(options)).await;
    other.ask(1);
    assert!(other.receive(1, MS * 5000).await.unwrap().is_empty());
    assert!(stream.pending().await.iter().all(|it| it.3 == 1) && !held[1499].is_lost());
}
