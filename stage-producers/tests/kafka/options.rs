use crate::fixtures::*;
use stage_broadway::SettingsLoader;
use stage_core::{Action, Status};
use stage_producers::kafka::{Kafka, Options, Order, SaslMechanism, Start};

pub async fn refusal(options: Options) -> String {
    assert!(!format!("{options:?}").contains("s3cret"));
    refusal_of(Kafka::new(options)).await
}

#[tokio::test]
async fn bad_options_and_refusals_fail_the_start_with_the_cause_and_no_secret() {
    let topic = Topic::new(1).await;
    let good = || topic.options();
    for (options, cause) in [
        (Options::new().group("g").topic("t"), "`brokers`"),
        (Options::new().brokers(&topic.brokers).topic("t"), "`group`"),
        (Options::new().brokers(&topic.brokers).group("g"), "`topics`"),
        (good().brokers("u:s3cret@127.0.0.1:1"), "`password`"),
        (good().topic("a b\0"), "letters"),
        (good().pattern("("), "`pattern`"),
        (good().password("s3cret"), "`username`"),
        (good().ca_file("no-such.pem"), "no-such.pem"),
        (good().cert_file("client.pem"), "`key_file`"),
        (good().max_ahead(0), "`max_ahead`"),
        (good().commit_interval(std::time::Duration::ZERO), "`commit_interval`"),
        (good().revoke_timeout(WAIT * 3), "`max.poll.interval.ms`"),
        (good().on_failure(Action::Reject), "`dead_letter_topic`"),
        (good().dead_letter_topic(&topic.name), "name another"),
        (good().dead_letter_topic("nowhere"), "no topic `nowhere`"),
        (good().topic("nowhere"), "no topic `nowhere`"),
        (good().property("enable.auto.commit", true), "not finished"),
        (good().property("enable.auto.offset.store", 1), "not finished"),
        (good().property("topic.auto.offset.reset", "latest"), "set `start`"),
        (good().property("acks", 0), "could lose"),
        (good().property("sasl.pasword", "s3cret"), "sasl.pasword"),
        (good().property("sasl.password", "s3cret\0"), "NUL"),
        (good().property("fetch.min.bytes", "many"), "fetch.min.bytes"),
        (good().property("group.protocol", "consumer"), "heartbeat.interval.ms"),
    ] {
        let error = refusal(options).await;
        assert!(error.contains(cause), "{cause} is not in: {error}");
    }
}

#[tokio::test]
async fn a_broker_that_is_out_of_reach_is_named_in_the_status() {
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for address in [closed.local_addr(), silent.local_addr()].map(|it| it.unwrap().to_string()) {
        let options = Options::new().brokers(&address).group("g").topic("t").timeout(MS * 1000);
        let (stage, _probe) = probed(Kafka::new(options)).await;
        let stats = stage.stats();
        assert!(stats.status == Status::Recovering && stats.last_error.unwrap().contains(&address));
        stage.shutdown().await.unwrap();
    }
}

#[test]
fn settings_override_the_code() {
    let dir = tempfile::tempdir().unwrap();
    let file = "topics = ['a', 'b']\nstart = 'latest'\nsasl_mechanism = 'SCRAM-SHA-512'\n\
        [properties]\n'client.id' = 'shop'\nfetch.min.bytes = 10\ncheck.crcs = true\n";
    std::fs::write(dir.path().join("kafka.toml"), file).unwrap();
    let variables = [
        ("K_BROKERS", "one:1"),
        ("K_ORDER", "none"),
        ("K_PASSWORD", "007"),
        ("K_PROPERTIES__CLIENT_RACK", "007"),
    ];
    let loader = SettingsLoader::new().file(dir.path().join("kafka.toml")).env_from("K", variables);
    let code = Options::new()
        .group("g")
        .pattern("x")
        .property("client.id", "code")
        .property("debug", "cgrp");
    let expected =
        (Options::new().brokers("one:1").group("g").topic("a").topic("b").password("007"))
            .start(Start::Latest)
            .order(Order::None)
            .sasl_mechanism(SaslMechanism::ScramSha512)
            .property("debug", "cgrp")
            .property("client.id", "shop")
            .property("client.rack", "007")
            .property("fetch.min.bytes", 10)
            .property("check.crcs", true);
    assert_eq!(code.merge(loader.load().unwrap()), expected);
}
