//! What needs a node of the test's own.

use crate::{fixtures::*, options::refusal};
use parking_lot::Mutex;
use stage_core::BackoffKind;
use stage_producers::rabbitmq::{Connection, RabbitMq};
use std::{collections::BTreeSet, path::PathBuf, process::Command, sync::Arc};

struct Node(PathBuf);

impl Node {
    fn start() -> Self {
        let node = Self(tempfile::tempdir().unwrap().keep());
        node.run("start rabbitmq");
        node
    }

    fn run(&self, words: &str) {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/brokers"));
        assert!(
            script
                .args(words.split(' '))
                .env("STAGE_BROKERS_DIR", &self.0)
                .status()
                .unwrap()
                .success()
        );
    }

    fn url(&self, scheme: &str) -> String {
        let port = std::fs::read_to_string(self.0.join(format!("{scheme}.port"))).unwrap();
        format!("{scheme}://127.0.0.1:{}", port.trim())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.run("stop");
    }
}

#[tokio::test]
async fn tls_checks_both_certificates() {
    let node = Node::start();
    let queue = TestQueue::with(&node.url("amqp"), &[]).await;
    let (plain, ca) = (Connection::new().uri(node.url("amqps")), node.0.join("ca.pem"));
    let known =
        plain.clone().cert_file(node.0.join("client.pem")).key_file(node.0.join("client.key"));
    assert!(refusal(queue.options().connection(known.clone())).await.contains("certificate"));
    // The broker's alert can be lost as it hangs up, so its own log is what tells the cause.
    refusal(queue.options().connection(plain.ca_file(&ca)).backoff_type(BackoffKind::Stop)).await;
    let log = || std::fs::read_to_string(node.0.join("log/stage@localhost.log")).unwrap();
    eventually("the broker says why", async || log().contains("Certificate required")).await;

    queue.publish(0..1).await;
    let (_stage, mut probe) =
        probed(RabbitMq::new(queue.options().connection(known.ca_file(ca)))).await;
    assert_eq!(number(&take(&mut probe, 1).await[0]), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broker_that_is_killed_under_load_costs_no_message() {
    let (node, seen) = (Node::start(), Arc::new(Mutex::new(BTreeSet::new())));
    let queue = TestQueue::with(&node.url("amqp"), &[]).await;
    queue.publish(0..3000).await;
    let log = seen.clone();
    let pipeline = pipeline(queue.options()).concurrency(4).process(async move |message| {
        tokio::time::sleep(MS * 3).await;
        Ok(log.lock().insert(number(message)))
    });
    let pipeline = pipeline.start().await.unwrap();
    eventually("it is under way", async || seen.lock().len() > 200).await;
    node.run("kill");
    eventually("the status shows it", async || !pipeline.health().ready).await;
    node.run("start rabbitmq");
    eventually("all have come", async || seen.lock().len() == 3000).await;
    assert!(pipeline.stats().lost_leases > 0);
    pipeline.shutdown().await.unwrap();
}
