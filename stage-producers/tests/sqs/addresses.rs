//! Where requests go. Every client here ends in the script or at moto, whatever a URL names.

use crate::{moto::TestQueue, script::*};
use stage_core::{Action, testing::ConsumerProbe};
use stage_producers::sqs::{Options, Sqs, aws_sdk_sqs::config};

const MISSING: Fault = Fault::Error(400, "QueueDoesNotExist");

/// In us-east-1, with no endpoint of its own.
fn plain_config() -> config::Builder {
    let mut config = config("");
    config.set_endpoint_url(None);
    config
}

/// Receives a message and fails it. Gives its body.
async fn fail_one(producer: Sqs) -> String {
    let stage = stage_core::producer(producer).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(1);
    let mut message = probe.receive(1, SECOND * 60).await.unwrap().remove(0);
    message.fail("no").await.unwrap();
    message.data.body
}

#[tokio::test(start_paused = true)]
async fn an_aws_url_sets_the_region_and_no_url_sets_the_host() {
    let (own, irish) = ("us-east-1.amazonaws.com us-east-1", "eu-west-1.amazonaws.com eu-west-1");
    for (host, route) in [
        ("sqs.eu-west-1.amazonaws.com", irish),
        ("SQS.eu-west-1.amazonaws.com:443", irish),
        ("eu-west-1.queue.amazonaws.com", irish),
        ("sqs.eu-west-1.api.aws", irish),
        ("vpce-0a-b1.sqs.eu-west-1.vpce.amazonaws.com", irish),
        ("sqs-fips.us-gov-west-1.amazonaws.com", "us-gov-west-1.amazonaws.com us-gov-west-1"),
        ("sqs.cn-north-1.amazonaws.com.cn", "cn-north-1.amazonaws.com.cn cn-north-1"),
        ("queues.example", own),
        ("sqs.eu-west-1.amazonaws.com.example", own),
        ("sqs.eu-west-1.amazonaws.com@queues.example", own),
        ("sqs.s3-us-west-2.amazonaws.com", own),
    ] {
        let script = Script::new();
        let options = options().queue(format!("https://{host}/0/jobs")).dead_letter_queue("dead");
        let options = options.on_failure(Action::Reject);
        fail_one(script.add(["a"], 1).producer_with(plain_config(), options)).await;
        assert_eq!(script.routes(), [format!("https://sqs.{route}")], "{host}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_queue_is_reached_in_its_own_region_though_the_client_has_none() {
    let script = Script::new();
    let options = (options().queue("https://queue.amazonaws.com/0/jobs"))
        .dead_letter_queue("https://sqs.eu-west-1.amazonaws.com/0/jobs")
        .on_failure(Action::Reject);
    fail_one(script.add(["a"], 1).producer_with(plain_config().region(None), options)).await;
    let route = |region| format!("https://sqs.{region}.amazonaws.com {region}");
    assert_eq!(script.routes(), ["eu-west-1", "us-east-1"].map(route));
}

#[tokio::test(start_paused = true)]
async fn an_error_names_both_hosts_if_they_differ() {
    let (own, irish) = ("sqs.us-east-1.amazonaws.com", "sqs.eu-west-1.amazonaws.com");
    for (config, host, endpoint) in [
        (plain_config(), "localhost:4566", Some(own)),
        (config("http://127.0.0.1:1"), "localhost:4566", Some("127.0.0.1:1")),
        (config(&format!("https://{own}")), irish, Some(own)),
        (config("http://127.0.0.1:1"), "127.0.0.1:1", None),
        (plain_config(), irish, None),
    ] {
        let script = Script::new();
        let options = options().queue(format!("http://{host}/0/jobs"));
        let producer = script.fail("GetQueueAttributes", &[MISSING]).producer_with(config, options);
        let error = stage_core::producer(producer).start().await.unwrap_err().to_string();
        let expected = endpoint.map(|it| format!("{host}, but requests go to {it}; to reach"));
        let is_named = expected.map_or(!error.contains("requests go"), |it| error.contains(&it));
        assert!(error.contains("QueueDoesNotExist") && is_named, "{error}");
    }
}

#[tokio::test]
async fn of_two_queues_with_one_name_the_url_picks_that_of_its_region() {
    let here = TestQueue::new("").await;
    let there = TestQueue::named(here.name.clone(), "eu-west-1").await;
    here.send("here").await;
    there.send("there").await;
    let url = format!("https://sqs.eu-west-1.amazonaws.com/123456789012/{}", here.name);
    let options = Options::new().queue(url).dead_letter_queue(&here.url);
    assert_eq!(fail_one(here.producer(options)).await, "there");
}

#[tokio::test]
async fn an_emulator_serves_urls_that_name_other_hosts() {
    for host in ["localhost:1", "sqs.eu-west-1.amazonaws.com"] {
        let queue = TestQueue::new("").await;
        queue.send("a").await;
        let url = format!("http://{host}/123456789012/{}", queue.name);
        assert_eq!(fail_one(queue.producer(Options::new().queue(url))).await, "a");
    }
}
