use crate::fixtures::*;
use async_nats::jetstream::consumer::Config;
use stage_core::Failure;
use tokio::time::Instant;

#[tokio::test]
async fn the_delay_of_a_requeue_doubles() {
    let stream = Stream::filled(1).await;
    // So only the requeue can bring it back.
    let options = stream.options.clone().ack_wait(MS * 3_600_000);
    let (_stage, mut probe) = probed(Nats::new(options.requeue_min(MS * 200))).await;
    let mut message = take(&mut probe, 1).await.remove(0);
    for (count, delay) in [(2, 100), (3, 200), (4, 400)] {
        let began = Instant::now();
        message.fail("no").await.unwrap();
        message = take(&mut probe, 1).await.remove(0);
        assert!(began.elapsed() >= MS * (delay - 10));
        assert_eq!((message.data.receive_count(), message.deliveries()), (count, count));
    }
}

#[tokio::test]
async fn a_dead_letter_has_its_origin_and_is_no_repeat_of_the_message() {
    let stream = Stream::new().await;
    stream.publish([Outgoing::new("x").with_id("1").with_header("tenant", "a")]).await;
    let options = stream.options.clone().filter_subject(stream.subject("in"));
    let options = options.dead_letter_subject(stream.subject("dead")).on_failure(Action::Reject);
    let (_stage, mut probe) = probed(Nats::new(options)).await;
    take(&mut probe, 1).await[0]
        .fail(Failure::from("bad\r\nForged: yes").in_step("parse"))
        .await
        .unwrap();
    let letter = stream.read(2).await.remove(1);
    assert_eq!((letter.body(), letter.subject()), (&b"x"[..], &*stream.subject("dead")));
    let names = ["tenant", "stage-stream", "stage-consumer", "stage-subject", "stage-sequence"];
    let values = ["a", &stream.name, "test", &stream.subject("in"), "1"];
    assert_eq!(names.map(|name| letter.header(name).unwrap()), values.map(str::as_bytes));
    assert_eq!(letter.header("stage-reason"), Some(&b"step `parse`: bad  Forged: yes"[..]));
    let (names, origin) =
        (["stage-step", "stage-origin", "stage-deliveries"], format!("{}@1", stream.name));
    assert_eq!(
        names.map(|name| letter.header(name).unwrap()),
        ["parse", &origin, "1"].map(str::as_bytes)
    );
    eventually("it has left", async || stream.consumer().await.num_ack_pending == 0).await;
}

#[tokio::test]
async fn a_message_whose_dead_letter_is_not_stored_comes_again() {
    let (stream, dead) = (Stream::filled(1).await, Stream::new().await);
    let options = stream.options.clone().dead_letter_subject(dead.subject("in"));
    let (stage, mut probe) = probed(Nats::new(options.on_failure(Action::Reject))).await;
    dead.delete().await;
    let error = take(&mut probe, 1).await[0].fail("no").await.unwrap_err();
    assert!(error.to_string().contains("no stream stores"), "{error}");
    assert_eq!(stage.stats().status, Status::Recovering);
    dead.create(Default::default()).await;
    take(&mut probe, 1).await[0].fail("no").await.unwrap();
    assert_eq!((dead.read(1).await[0].body(), stage.stats().status), (&b"0"[..], Status::Running));
}

#[tokio::test]
async fn a_dead_letter_subject_with_no_stream_or_that_loops_fails_the_start() {
    let stream = Stream::new().await;
    for (subject, cause) in [(unique(), "to a stream"), (stream.subject("dead"), "its own dead")] {
        let error =
            refusal_of(Nats::new(stream.options.clone().dead_letter_subject(subject))).await;
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_failure_of_the_last_delivery_is_a_dead_letter() {
    let (stream, dead) = (Stream::filled(1).await, Stream::new().await);
    stream.add_consumer(Config { max_deliver: 2, ..Config::default() }).await;
    let options = stream.options.clone().dead_letter_subject(dead.subject("in"));
    let (_stage, mut probe) = probed(Nats::new(options)).await;
    for _ in 0..2 {
        take(&mut probe, 1).await[0].fail("no").await.unwrap();
    }
    assert!(dead.read(1).await[0].header("stage-reason").unwrap().ends_with(b"`max_deliver`"));
}

#[tokio::test]
async fn a_reject_with_no_dead_letter_subject_terminates_the_message() {
    let stream = Stream::filled(1).await;
    let (stage, mut probe) =
        probed(Nats::new(stream.options.clone().on_failure(Action::Reject))).await;
    take(&mut probe, 1).await[0].fail("no").await.unwrap();
    stage.shutdown().await.unwrap();
    let consumer = stream.consumer().await;
    assert_eq!((consumer.num_ack_pending, consumer.ack_floor.stream_sequence), (0, 1));
}

#[tokio::test]
async fn the_letter_of_a_last_delivery_is_tried_until_it_is_stored() {
    let (stream, dead) = (Stream::filled(1).await, Stream::new().await);
    stream.add_consumer(Config { max_deliver: 1, ..Config::default() }).await;
    let options = stream.options.clone().dead_letter_subject(dead.subject("in"));
    let (stage, mut probe) = probed(Nats::new(options)).await;
    dead.delete().await;
    let mut message = take(&mut probe, 1).await.remove(0);
    let restore = async {
        eventually("it has failed", async || stage.stats().status == Status::Recovering).await;
        dead.create(Default::default()).await;
    };
    tokio::join!(message.fail("no"), restore).0.unwrap();
    assert_eq!(dead.read(1).await[0].body(), b"0");
}

#[tokio::test]
async fn a_letter_has_one_origin_or_none_if_that_would_make_it_too_large() {
    let (stream, dead) = (Stream::new().await, Stream::new().await);
    // Compressing it gains nothing.
    let mut large = vec![0; (1 << 20) - 200];
    fastrand::fill(&mut large);
    stream
        .publish([Outgoing::new("x").with_header("stage-reason", "old"), large.clone().into()])
        .await;
    let options = stream.options.clone().dead_letter_subject(dead.subject("in"));
    let (_stage, mut probe) = probed(Nats::new(options.on_failure(Action::Reject))).await;
    for mut message in take(&mut probe, 2).await {
        message.fail("new").await.unwrap();
    }
    let letters = dead.read(2).await;
    assert_eq!(letters[0].header("stage-reason"), Some(&b"new"[..]));
    assert!(letters[1].body() == large && letters[1].header("stage-reason").is_none());
}

/// Six messages, with one in their middle that has these headers.
async fn with_headers_in_the_middle(headers: &[u8]) -> Stream {
    use std::io::Write;
    let stream = Stream::filled(3).await;
    let address = variable("STAGE_NATS_URL").replace("nats://", "");
    let (mut raw, size) = (std::net::TcpStream::connect(address).unwrap(), headers.len());
    let subject = stream.subject("in");
    write!(raw, "CONNECT {{\"headers\":true}}\r\nHPUB {subject} {size} {}\r\n", size + 3).unwrap();
    raw.write_all(&[headers, b"bad\r\n"].concat()).unwrap();
    let count = async || {
        stream.context.get_stream(&stream.name).await.unwrap().cached_info().state.messages
    };
    eventually("it is stored", async || count().await == 4).await;
    stream.publish(["3", "4", "5"]).await;
    stream
}

const NOT_UTF8: &[u8] = b"NATS/1.0\r\na: \xff\r\n\r\n";

#[tokio::test]
async fn a_header_that_the_client_cannot_read_is_named_and_keeps_no_other_message_back() {
    let stream = with_headers_in_the_middle(NOT_UTF8).await;
    let (stage, mut probe) = probed(Nats::new(stream.options.clone().ack_wait(MS * 1500))).await;
    probe.ask(6);
    let is_named = || stage.stats().last_error.is_some_and(|it| it.contains("message 4 of"));
    eventually("it is named", async || is_named()).await;
    let mut got = take(&mut probe, 6).await;
    got.sort_by_key(|it| it.data.sequence());
    assert_eq!(texts(&got), ["0", "1", "2", "3", "4", "5"]);
}

#[tokio::test]
async fn a_message_with_unreadable_headers_is_a_dead_letter_at_once() {
    let others: [&[u8]; 3] =
        [b"NATS/1.0\r\nno colon\r\n\r\n", b"NATS/1.0\r\na b: c\r\n\r\n", b"NATS/1.0 x\r\n\r\n"];
    let cases = others.into_iter().chain([NOT_UTF8]).map(async |headers| {
        let (stream, dead) = (with_headers_in_the_middle(headers).await, Stream::new().await);
        let options = stream.options.clone().dead_letter_subject(dead.subject("in"));
        let (_stage, mut probe) = probed(Nats::new(options.ack_wait(MS * 3000))).await;
        let got = take(&mut probe, 6).await;
        assert!(got.iter().all(|it| it.data.receive_count() <= 2));
        ack_all(got).await;
        eventually("all have left", async || stream.consumer().await.num_ack_pending == 0).await;
        dead.read(1).await.remove(0)
    });
    let letters = futures::future::join_all(cases).await;
    assert!(
        letters.iter().all(|it| it.body() == b"bad" && it.header("stage-sequence") == Some(b"4"))
    );
    assert_eq!(letters[3].header("stage-headers"), Some(&b"TkFUUy8xLjANCmE6IP8NCg0K"[..]));
}
