//! What needs a node of the test's own.

use crate::{fixtures::*, options::refusal};
use parking_lot::Mutex;
use stage_core::BackoffKind;
use stage_producers::rabbitmq::{Connection, Declare, Options, RabbitMq, lapin};
use std::{
    collections::BTreeSet,
    io::{Read, Write},
    sync::Arc,
};

fn url_of(node: &Node, scheme: &str) -> String {
    format!("{scheme}://{}", node.address(scheme))
}

#[tokio::test]
async fn tls_checks_both_certificates() {
    let node = Node::start("rabbitmq", "").await;
    let queue = TestQueue::with(&url_of(&node, "amqp"), &[]).await;
    let (plain, ca) = (Connection::new().uri(url_of(&node, "amqps")), node.dir.join("ca.pem"));
    let known =
        plain.clone().cert_file(node.dir.join("client.pem")).key_file(node.dir.join("client.key"));
    assert!(refusal(queue.options().connection(known.clone())).await.contains("certificate"));
    // The broker's alert can be lost as it hangs up, so its own log is what tells the cause.
    refusal(queue.options().connection(plain.ca_file(&ca)).backoff_type(BackoffKind::Stop)).await;
    let log = || std::fs::read_to_string(node.dir.join("log/stage@localhost.log")).unwrap();
    eventually("the broker says why", async || log().contains("Certificate required")).await;

    queue.publish(0..1).await;
    let (_stage, mut probe) =
        probed(RabbitMq::new(queue.options().connection(known.ca_file(ca)))).await;
    assert_eq!(number(&take(&mut probe, 1).await[0]), 0);

    let both = ["client.pem", "client.key"].map(|it| std::fs::read(node.dir.join(it)).unwrap());
    std::fs::write(node.dir.join("both.pem"), both.concat()).unwrap();
    let with = |query: &str| {
        let query = query.replace("file=", &format!("file={}/", node.dir.display()));
        let uri = format!("{}?{query}", url_of(&node, "amqps"));
        queue.options().connection(uri).backoff_type(BackoffKind::Stop)
    };
    for query in [
        "cacertfile=ca.pem&certfile=client.pem&keyfile=client.key&verify=verify_peer",
        "cacertfile=ca.pem&certfile=both.pem&server_name_indication=127.0.0.1",
        "certfile=both.pem&verify=verify_none",
    ] {
        probed(RabbitMq::new(with(query))).await;
    }
    let error =
        refusal(with("cacertfile=ca.pem&certfile=both.pem&server_name_indication=other")).await;
    assert!(error.contains("not valid for name"), "{error}");
}

#[tokio::test]
async fn a_feature_that_is_turned_off_fails_the_start() {
    let place = url().parse::<lapin::uri::AMQPUri>().unwrap().authority;
    let mut broker = std::net::TcpStream::connect((place.host, place.port)).unwrap();
    let mut greeting = [0; 1000];
    let length = broker.write_all(b"AMQP\0\0\x09\x01").and_then(|()| broker.read(&mut greeting));
    // RabbitMQ 3.10 has no way to turn a feature off.
    if String::from_utf8_lossy(&greeting[..length.unwrap()]).contains("3.10.") {
        return;
    }
    let node =
        Node::start("rabbitmq", "deprecated_features.permit.transient_nonexcl_queues = false\n")
            .await;
    let options =
        Options::new().connection(url_of(&node, "amqp")).queue("q").declare(Declare::new());
    let error = refusal(options).await;
    assert!(error.contains("transient_nonexcl_queues"), "{error}");
}

#[tokio::test]
async fn a_consumer_timeout_costs_no_exclusive_queue_and_uses_up_no_deliveries_in_a_pause() {
    let node = Node::start("rabbitmq", "consumer_timeout = 1000\n").await;
    let own = TestQueue::undeclared(&url_of(&node, "amqp"), "own").await;
    let options = own.options().declare(Declare::new().exclusive(true));
    let (_stage, mut probe) = probed(RabbitMq::new(options)).await;
    own.publish(0..1).await;
    let held = take(&mut probe, 2).await;
    assert!(held[0].is_lost() && numbers(&held) == [0, 0]);

    // The message may cross the pause's change of consumer, which the broker counts as well.
    let timeouts = async |declare: Option<Declare>| {
        let arguments = [("x-queue-type", "quorum"), ("x-delivery-limit", "2")];
        let queue = TestQueue::with(&url_of(&node, "amqp"), &arguments).await;
        let options = declare.into_iter().fold(queue.options(), Options::declare);
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        stage.pause();
        queue.publish(0..1).await;
        eventually("it has timed out", async || stage.stats().lost_leases > 0).await;
        let_pass(5000).await;
        stage.resume();
        assert_eq!(numbers(&take(&mut probe, 1).await), [0]);
        stage.stats().lost_leases
    };
    let quorum = Declare::new().durable(true).argument("x-queue-type", "quorum");
    let (declared, undeclared) =
        tokio::join!(timeouts(Some(quorum.argument("x-delivery-limit", 2))), timeouts(None));
    assert!(declared == 1 && undeclared <= 2, "{declared} and {undeclared} timeouts");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broker_that_is_killed_under_load_costs_no_message() {
    let (node, seen) = (Node::start("rabbitmq", "").await, Arc::new(Mutex::new(BTreeSet::new())));
    let queue = TestQueue::with(&url_of(&node, "amqp"), &[]).await;
    queue.publish(0..3000).await;
    let (log, (killed, gate)) = (seen.clone(), tokio::sync::watch::channel(false));
    let pipeline = pipeline(queue.options()).concurrency(4).process(async move |message| {
        let_pass(3).await;
        // A killed broker's socket closes late, when the rest may be done. So the first is kept.
        gate.clone().wait_for(|&killed| killed || (1..2000).contains(&number(message))).await?;
        Ok(log.lock().insert(number(message)))
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("it is under way", async || seen.lock().len() > 200).await;
    node.kill().await;
    eventually("the status shows it", async || !pipeline.health().ready).await;
    killed.send_replace(true);
    node.revive().await;
    eventually("all have come", async || seen.lock().len() == 3000).await;
    assert!(pipeline.stats().lost_leases > 0);
    pipeline.shutdown().await.unwrap();
}
