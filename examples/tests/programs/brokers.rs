use crate::fixtures::*;

fn variable(name: &str) -> String {
    std::env::var(name).expect("this test needs a broker; run `scripts/test`")
}

/// Runs two consumers of a queue that has `count` numbers, and kills one of them midway.
fn assert_nothing_is_lost(name: &str, args: &[&str], count: usize) {
    let dir = tempfile::tempdir().unwrap();
    let start = |out| Running::start(example(name, dir.path(), args).args(["--out", out]));
    let numbers = |out| numbers_in(&dir.path().join(out));
    // Started together, the survivor could finish the queue before the victim has joined.
    let victim = start("victim");
    eventually("the victim is at work", || !numbers("victim").is_empty());
    let survivor = start("survivor");
    drop(victim);
    assert!(numbers("victim").len() < count);
    eventually("every number has arrived", || {
        let all = std::collections::BTreeSet::from_iter(
            [numbers("victim"), numbers("survivor")].concat(),
        );
        all.into_iter().eq(0..count)
    });
    survivor.signal("TERM");
    let report = survivor.finish().unwrap();
    assert_eq!(report, format!("{} messages written\n", numbers("survivor").len()));
}

#[cfg(feature = "rabbitmq")]
#[tokio::test(flavor = "multi_thread")]
async fn two_processes_share_a_rabbitmq_queue_and_one_is_killed() {
    let (url, queue) = (variable("STAGE_AMQP_URL"), format!("stage-test-{:x}", fastrand::u64(..)));
    let connection = lapin::Connection::connect(&url, Default::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    let durable = lapin::options::QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare(queue.as_str().into(), durable, Default::default()).await.unwrap();
    for body in (0..20_000).map(|n| format!("{n};")) {
        let publish = channel.basic_publish(
            "".into(),
            queue.as_str().into(),
            Default::default(),
            body.as_bytes(),
            Default::default(),
        );
        publish.await.unwrap();
    }
    assert_nothing_is_lost("rabbitmq", &["--url", &url, "--queue", &queue], 20_000);
    assert_eq!(channel.queue_delete(queue.into(), Default::default()).await.unwrap(), 0);
}

#[cfg(feature = "sqs")]
#[tokio::test(flavor = "multi_thread")]
async fn two_processes_share_an_sqs_queue_and_one_is_killed() {
    assert!(
        variable("AWS_ENDPOINT_URL").starts_with("http://127.0.0.1:"),
        "this test runs only against moto"
    );
    let config = aws_config::load_defaults(aws_config::BehaviorVersion::latest()).await;
    let client = aws_sdk_sqs::Client::new(&config);
    let create = client.create_queue().queue_name(format!("stage-test-{:x}", fastrand::u64(..)));
    let url =
        create.attributes("VisibilityTimeout".into(), "4").send().await.unwrap().queue_url.unwrap();
    for n in 0..400 {
        client.send_message().queue_url(&url).message_body(format!("{n};")).send().await.unwrap();
    }
    assert_nothing_is_lost("sqs", &["--queue-url", &url], 400);
}

#[cfg(feature = "kafka")]
#[tokio::test(flavor = "multi_thread")]
async fn two_processes_share_a_kafka_topic_and_one_is_killed() {
    use rdkafka::{admin::*, producer::*};
    let (brokers, name) =
        (variable("STAGE_KAFKA_BROKERS"), format!("stage-test-{:x}", fastrand::u64(..)));
    let mut config = rdkafka::ClientConfig::new();
    let admin: AdminClient<_> = config.set("bootstrap.servers", &brokers).create().unwrap();
    let topic = NewTopic::new(&name, 4, TopicReplication::Fixed(1));
    admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    let producer: FutureProducer = config.set("enable.idempotence", "true").create().unwrap();
    let send = |n: usize| {
        let (key, payload) = ((n % 1000).to_string(), format!("{n};"));
        producer.send_result(FutureRecord::to(&name).key(&key).payload(&payload)).unwrap()
    };
    futures::future::try_join_all((0..90_000).map(send)).await.unwrap();
    assert_nothing_is_lost(
        "kafka",
        &["--brokers", &brokers, "--topic", &name, "--group", &name],
        90_000,
    );
}

/// A client that is still closing uses OpenSSL, and would crash the exit if that had been torn down.
#[cfg(all(feature = "kafka", target_os = "linux"))]
#[test]
fn openssl_stays_usable_while_a_process_with_a_kafka_client_exits() {
    // A library's destructor runs after the handlers of `atexit`.
    const PROBE: &str = r#"
        #include <openssl/crypto.h>
        #include <stdio.h>
        __attribute__((destructor)) static void probe(void) {
            fprintf(stderr, "OpenSSL is %s", OPENSSL_init_crypto(0, NULL) ? "usable" : "gone");
        }"#;
    let dir = tempfile::tempdir().unwrap();
    let (probe, mut cc) = (dir.path().join("probe.so"), std::process::Command::new("cc"));
    cc.args(["-shared", "-fPIC", "-xc", "-", "-lcrypto", "-o"]).arg(&probe);
    run(cc, PROBE.as_bytes()).unwrap();
    let args = ["--topic", "missing", "--group", "g", "--out", "out", "--brokers"];
    let mut kafka = example("kafka", dir.path(), &args);
    kafka.arg(variable("STAGE_KAFKA_BROKERS")).env("LD_PRELOAD", probe);
    let errors = run(kafka, b"").unwrap_err();
    assert!(errors.contains("missing") && errors.ends_with("OpenSSL is usable"), "{errors}");
}

#[cfg(feature = "redis")]
#[tokio::test(flavor = "multi_thread")]
async fn two_processes_share_a_redis_stream_and_one_is_killed() {
    use stage_producers::redis::{Options, publisher};
    let (url, name) = (variable("STAGE_REDIS_URL"), format!("stage-test-{:x}", fastrand::u64(..)));
    let publisher = publisher(Options::new().url(&url).stream(&name)).unwrap();
    let results = publisher.publish_many((0..50_000).map(|n| format!("{n};"))).await;
    results.into_iter().for_each(Result::unwrap);
    assert_nothing_is_lost("redis", &["--url", &url, "--stream", &name, "--group", "g"], 50_000);
}

#[cfg(feature = "nats")]
#[tokio::test(flavor = "multi_thread")]
async fn two_processes_share_a_nats_consumer_and_one_is_killed() {
    use async_nats::jetstream;
    use stage_producers::nats::{Options, publisher};
    let (url, name) = (variable("STAGE_NATS_URL"), format!("stage-test-{:x}", fastrand::u64(..)));
    let context = jetstream::new(async_nats::connect(&url).await.unwrap());
    context.create_stream(name.as_str()).await.unwrap();
    let publisher = publisher(Options::new().url(&url).subject(&name)).unwrap();
    let results = publisher.publish_many((0..20_000).map(|n| format!("{n};"))).await;
    results.into_iter().for_each(Result::unwrap);
    assert_nothing_is_lost("nats", &["--url", &url, "--stream", &name, "--consumer", "c"], 20_000);
    context.delete_stream(name).await.unwrap();
}
