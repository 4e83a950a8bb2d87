use crate::fixtures::*;
use stage_producers::publish::Outgoing;

#[tokio::test]
async fn ids_and_headers_become_fields_and_a_bad_message_fails_alone() {
    let stream = Stream::filled(0..0).await;
    let (text, other) = (format!("{}-text", stream.key), format!("{}-other", stream.key));
    stream.call::<()>(cmd("SET").arg(&[&text, "no stream"])).await;
    let messages = [
        Outgoing::new("a").with_id("7").with_header("message_id", "6").with_header("tenant", "t"),
        Outgoing::new("b").with_destination(&text),
        Outgoing::new("c").with_header("body", "x"),
        Outgoing::new("d").with_destination(""),
        Outgoing::new("e").with_destination(&other),
    ];
    let results = publisher(stream.options()).unwrap().publish_many(messages).await;
    let permanence = Vec::from_iter(results.into_iter().map(|it| Some(it.err()?.is_permanent())));
    assert_eq!(permanence, [None, Some(true), Some(true), Some(true), None]);
    let fields = [("body", "a"), ("message_id", "7"), ("tenant", "t")];
    let fields = fields.map(|it| (it.0.into(), it.1.into()));
    assert_eq!(stream.entries(&stream.key).await, [fields.into()]);
    assert_eq!(stream.entries(&other).await[0]["body"], "e");

    let misdirected = publisher(stream.options().stream(text)).unwrap();
    assert!(!misdirected.publish("no fault of its own").await.unwrap_err().is_permanent());
}

#[tokio::test]
async fn max_len_trims_the_oldest_entries() {
    let stream = Stream::filled(0..1000).await;
    publisher(stream.options().max_len(100)).unwrap().publish("last").await.unwrap();
    let entries = stream.entries(&stream.key).await;
    assert!((100..=200).contains(&entries.len()) && entries.last().unwrap()["body"] == "last");
}

#[tokio::test]
async fn a_full_server_fails_for_now_and_a_closed_idle_connection_fails_nothing() {
    let node = Node::start("redis", "").await;
    let stream = Stream::at(format!("redis://{}", node.address("redis")));
    let publisher = publisher(stream.options()).unwrap();
    stream.call::<()>(cmd("CONFIG").arg(&["SET", "maxmemory", "1"])).await;
    let failure = publisher.publish("0").await.unwrap_err();
    assert!(!failure.is_permanent() && failure.to_string().contains("OOM"), "{failure}");
    stream.call::<()>(cmd("CONFIG").arg(&["SET", "maxmemory", "0"])).await;
    stream.call::<()>(cmd("CLIENT").arg(&["KILL", "TYPE", "normal"])).await;
    let_pass(1100).await;
    publisher.publish("1").await.unwrap();
    assert_eq!(stream.entries(&stream.key).await.len(), 1);
}

#[tokio::test]
async fn a_call_of_many_megabytes_has_each_result_in_its_place() {
    let stream = Stream::filled(0..0).await;
    let message = |number: usize| match Outgoing::new("x".repeat(300_000 + number)) {
        it if number % 7 == 3 => it.with_destination(""),
        it => it,
    };
    let results = publisher(stream.options()).unwrap().publish_many((0..20).map(message)).await;
    assert!(results.iter().map(Result::is_err).eq((0..20).map(|it| it % 7 == 3)));
    let sizes = stream.entries(&stream.key).await.into_iter().map(|it| it["body"].len() - 300_000);
    assert!(sizes.eq((0..20).filter(|it| it % 7 != 3)));
}
