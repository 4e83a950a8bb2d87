use crate::moto::TestQueue;
use stage_producers::{
    publish::{Outgoing, Publisher},
    sqs::{self, Options},
};

fn publisher(queue: &TestQueue) -> Publisher {
    sqs::publisher_with_client(Options::new().queue(&queue.name), queue.client.clone()).unwrap()
}

#[tokio::test]
async fn a_batch_is_cut_to_the_limits_and_what_sqs_would_refuse_fails_alone() {
    let queue = TestQueue::new("").await;
    let crowded = (0..11).fold(Outgoing::new("x"), |it, n| it.with_header(format!("h{n}"), "x"));
    let bad = [
        "".into(),
        "\u{1}".into(),
        vec![0xff].into(),
        crowded,
        Outgoing::new("x").with_destination("nowhere"),
    ];
    let good = (0..25).map(|n| Outgoing::new("x".repeat(if n < 6 { 250_000 } else { 1 })));
    let results = publisher(&queue).publish_many(bad.into_iter().chain(good)).await;
    assert!(
        results[..5].iter().all(|it| it.as_ref().is_err_and(|it| it.is_permanent())),
        "{results:?}"
    );
    assert!(results[5..].iter().all(Result::is_ok), "{results:?}");
    assert_eq!(queue.len().await, 25);
}

#[tokio::test]
async fn on_a_fifo_queue_the_key_is_the_group_and_the_id_deduplicates() {
    let queue = TestQueue::new(".fifo").await;
    let first = Outgoing::new("a")
        .with_key("g")
        .with_id("1")
        .with_header("raw", [0xff])
        .with_header("text", "t");
    let sent =
        [first.clone(), first, "same".into(), "same".into(), Outgoing::new("b").with_key("a key")];
    let publisher = publisher(&queue);
    publisher.publish(&sent[0]).await.unwrap();
    let got = queue.receive().await;
    assert_eq!(
        (got.data.group_id.as_deref(), got.data.attributes["raw"].bytes()),
        (Some("g"), &[0xff][..])
    );
    assert_eq!(Outgoing::from(&got.data), sent[0].clone().with_id(&got.data.id));

    let results = publisher.publish_many(&sent[1..]).await;
    assert_eq!(Vec::from_iter(results.iter().map(Result::is_ok)), [true, true, true, false]);
    assert_eq!(queue.len().await, 3);
}
