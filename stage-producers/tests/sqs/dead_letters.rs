//! What a dead letter keeps, and where it may go.

use crate::{moto::TestQueue, script::*};
use futures::future::join_all;
use serde_json::{Value, json};
use stage_core::{Action, Failure, testing::ConsumerProbe};
use stage_producers::sqs::Options;

const TRACE: &str = "Root=1-5759e988-bd862e3fe1be46a994272793;Sampled=1";

/// Rejects two traced messages, and gives the entries of each request that sent them on.
async fn sent(dead: &str, faults: &[Fault]) -> Vec<Value> {
    let script = Script::new();
    for id in ["a", "b"] {
        let system = json!({"AWSTraceHeader": TRACE, "MessageGroupId": "tenant"});
        script.add_json(
            json!({"MessageId": id, "ReceiptHandle": id, "Body": id, "Attributes": system}),
        );
    }
    let options = options().dead_letter_queue(dead).on_failure(Action::Reject);
    let (_stage, mut probe) = script.fail(SEND, faults).probed(options, 2).await;
    let results = join_all(probe.take(2).await.iter_mut().map(|it| it.fail("no"))).await;
    assert!(results.iter().all(Result::is_ok), "{results:?}");
    script.requests(SEND).into_iter().map(|it| it.1["Entries"].clone()).collect()
}

/// moto drops the system attributes of a batch.
#[tokio::test(start_paused = true)]
async fn a_dead_letter_keeps_its_trace_header() {
    for dead in ["dead", "dead.fifo"] {
        assert_eq!(
            sent(dead, &[]).await[0][0]["MessageSystemAttributes"],
            json!({"AWSTraceHeader": {"DataType": "String", "StringValue": TRACE}})
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_dead_letter_goes_alone_and_then_bare_and_costs_its_neighbour_nothing() {
    let requests = sent("dead", &[Fault::Error(400, "InvalidParameterValue"); 2]).await;
    let entry = |it: &Value| {
        let kept = ["MessageGroupId", "MessageSystemAttributes"].map(|name| it.get(name));
        format!("{}{}", it["MessageBody"].as_str().unwrap(), kept.iter().flatten().count())
    };
    let request = |it: &Value| String::from_iter(it.as_array().unwrap().iter().map(entry));
    assert_eq!(Vec::from_iter(requests.iter().map(request)), ["a2b2", "a2", "b2", "a0"]);
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_gains_only_the_attributes_that_it_has_room_for() {
    let (script, value) = (Script::new(), json!({"DataType": "String", "StringValue": "own"}));
    let own = Value::from_iter((0..9).map(|number| (format!("a{number}"), value.clone())));
    script.add_json(
        json!({"MessageId": "a", "ReceiptHandle": "a", "Body": "a", "MessageAttributes": own}),
    );
    script.add(["b".repeat(1 << 20)], 1);
    let (_stage, mut probe) = script.probed(options().dead_letter_queue("dead"), 2).await;
    for mut message in probe.take(2).await {
        message.fail(Failure::permanent("no")).await.unwrap();
    }
    let sent = script.requests(SEND);
    let attributes = |index: usize| sent[index].1["Entries"][0]["MessageAttributes"].as_object();
    let crowded = attributes(0).unwrap();
    assert!(crowded.len() == 10 && crowded["stage-reason"]["StringValue"] == "no");
    assert_eq!((sent.len(), attributes(1)), (2, None));
}

#[tokio::test]
async fn a_dead_letter_keeps_its_group_on_a_standard_queue() {
    for suffix in ["", ".fifo"] {
        let (queue, dead) = (TestQueue::new(suffix).await, TestQueue::new("").await);
        let send = queue.client.send_message().queue_url(&queue.url).message_body("a");
        let id = (suffix == ".fifo").then(|| "a".to_owned());
        send.message_group_id("tenant").set_message_deduplication_id(id).send().await.unwrap();
        let options = Options::new().dead_letter_queue(&dead.url).on_failure(Action::Reject);
        let stage = stage_core::producer(queue.producer(options)).start().await.unwrap();
        let mut probe = ConsumerProbe::new(&stage);
        probe.ask(1);
        probe.receive(1, SECOND * 60).await.unwrap()[0].fail("no").await.unwrap();
        assert_eq!(dead.receive().await.data.group_id.as_deref(), Some("tenant"));
    }
}

#[tokio::test]
async fn the_queue_is_refused_as_its_own_dead_letter_queue_however_it_is_spelled() {
    let queue = TestQueue::new("").await;
    let spellings = [
        queue.name.clone(),
        queue.url.clone(),
        queue.url.replace("127.0.0.1", "localhost"),
        format!("https://sqs.us-east-1.amazonaws.com/123456789012/{}", queue.name),
        format!("http://localhost/queue/{}", queue.name),
    ];
    for source in &spellings {
        for dead in &spellings {
            let producer = queue.producer(Options::new().queue(source).dead_letter_queue(dead));
            let error = stage_core::producer(producer).start().await.unwrap_err();
            assert!(error.to_string().contains("is the queue itself"), "{source} {dead}: {error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn without_an_arn_a_queue_is_known_by_its_region_account_and_name() {
    for (dead, is_refused) in [
        ("http://localhost:1/0/jobs/", true),
        ("https://queue.amazonaws.com/0/jobs", true),
        ("https://sqs.eu-west-1.amazonaws.com/0/jobs", false),
        ("http://127.0.0.1:1/1/jobs", false),
    ] {
        let producer = Script::new().producer(options().dead_letter_queue(dead));
        assert_eq!(stage_core::producer(producer).start().await.is_err(), is_refused, "{dead}");
    }
}
