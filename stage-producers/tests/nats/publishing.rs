use crate::fixtures::*;
use async_nats::jetstream::stream::{Config, DiscardPolicy};

#[tokio::test]
async fn what_can_never_be_published_fails_alone() {
    let stream = Stream::new().await;
    stream.delete().await;
    stream.create(Config { max_message_size: 1000, ..Config::default() }).await;
    let bad = || Outgoing::new("bad");
    let refused = [
        (bad().with_destination(unique()), "no stream stores"),
        (bad().with_destination(stream.subject("a b")), "a space"),
        (bad().with_destination(stream.subject("a\r\nPING")), "a space"),
        (bad().with_destination(stream.subject("*")), "wildcard"),
        (bad().with_destination(stream.subject("")), "empty part"),
        (bad().with_destination(stream.subject(&"x".repeat(5000))), "too long"),
        (bad().with_destination(format!("$JS.API.STREAM.PURGE.{}", stream.name)), "command"),
        (bad().with_header("a:b", "c"), "header name"),
        (bad().with_header("a", "b\r\nc: d"), "line break"),
        (bad().with_header("a", [255]), "UTF-8"),
        (bad().with_id("a\nb"), "line break"),
        (bad().with_header("Nats-Expected-Stream", "other"), "10060"),
        (Outgoing::new([0; 1001]), "10054"),
        (Outgoing::new(vec![0; 2 << 20]), "max_payload"),
    ];
    let messages = refused.iter().flat_map(|it| [it.0.clone(), "good".into()]);
    let results = nats::publisher(stream.options.clone()).unwrap().publish_many(messages).await;
    for ((_, cause), results) in refused.iter().zip(results.chunks(2)) {
        let [Err(failure), Ok(())] = results else { panic!("{cause}: {results:?}") };
        assert!(
            failure.is_permanent() && failure.to_string().contains(cause),
            "{cause}: {failure}"
        );
    }
    let stored = stream.read(refused.len()).await;
    assert!(stored.iter().all(|it| it.body() == b"good") && stored.last().unwrap().pending() == 0);
}

#[tokio::test]
async fn a_full_stream_is_a_transient_failure() {
    let stream = Stream::new().await;
    stream.delete().await;
    stream
        .create(Config { max_messages: 1, discard: DiscardPolicy::New, ..Config::default() })
        .await;
    let results = nats::publisher(stream.options.clone()).unwrap().publish_many(["a", "b"]).await;
    assert!(matches!(&results[..], [Ok(()), Err(it)] if !it.is_permanent()), "{results:?}");
}

#[tokio::test]
async fn an_id_is_stored_once_and_a_delivery_is_published_without_it() {
    let stream = Stream::new().await;
    let message = Outgoing::new("x").with_id("1").with_header("tenant", "a");
    stream.publish([&message, &message]).await;
    stream.publish(stream.read(1).await).await;
    let stored = stream.read(2).await;
    assert_eq!(Vec::from_iter(stored[0].headers()), [("Nats-Msg-Id", &b"1"[..]), ("tenant", b"a")]);
    assert_eq!(
        (Vec::from_iter(stored[1].headers()), stored[1].pending()),
        (vec![("tenant", &b"a"[..])], 0)
    );
}

#[test]
fn a_publisher_needs_no_runtime_to_be_made_and_a_message_needs_a_subject() {
    let publisher = nats::publisher(Options::new().url(variable("STAGE_NATS_URL"))).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let failure = runtime.block_on(publisher.publish("x")).unwrap_err();
    assert!(failure.is_permanent() && failure.to_string().contains("`subject`"), "{failure}");
}
