//! A queue's redrive policy is a dead-letter place, and a limit on deliveries.

use crate::{moto::TestQueue, script::*};
use stage_broadway::Pipeline;
use stage_core::{Failure, Status};
use stage_producers::sqs::Options;
use tokio::time::sleep;

fn policy(queue: &str) -> String {
    let arn = format!("arn:aws:sqs:us-east-1:123456789012:{queue}");
    serde_json::json!({"deadLetterTargetArn": arn, "maxReceiveCount": 100}).to_string()
}

#[tokio::test]
async fn a_permanent_failure_goes_to_its_queue_at_once_and_says_why() {
    for suffix in ["", ".fifo"] {
        let (queue, dead) = (TestQueue::new(suffix).await, TestQueue::new(suffix).await);
        let set = queue.client.set_queue_attributes().queue_url(&queue.url);
        set.attributes("RedrivePolicy".into(), policy(&dead.name)).send().await.unwrap();
        queue.send("bad").await;
        let pipeline = Pipeline::builder("test").producer(queue.producer(Options::new()));
        let pipeline = pipeline.process(async |_| Err::<(), _>(Failure::permanent("no\0good")));
        let pipeline = pipeline.start().await.unwrap();

        let letter = dead.receive().await;
        let header = |name| letter.data.attributes[name].text().unwrap();
        assert!(header("stage-reason").ends_with("no good"));
        assert!(header("stage-reason").contains(header("stage-step")));
        assert!(header("stage-origin").starts_with(&format!("{}@", queue.name)));
        assert_eq!((header("stage-deliveries"), &*letter.data.body), ("1", "bad"));
        assert_eq!((pipeline.shutdown().await.unwrap().failed, queue.len().await), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_permission_to_write_there_sqs_is_left_to_move_the_message() {
    let script = Script::new();
    script.set_redrive_policy(&policy("dead")).fail(SEND, &[Fault::Error(403, "AccessDenied")]);
    let (stage, mut probe) = script.add(["a"], 1).probed(options(), 1).await;
    probe.take(1).await[0].fail(Failure::permanent("no")).await.unwrap();
    assert_eq!(script.requests(SEND)[0].1["QueueUrl"], "http://127.0.0.1:1/0/dead");
    assert_eq!((script.entries(HIDE), script.entries(DELETE).len()), (vec!["a=1".into()], 0));
    assert_eq!(stage.stats().status, Status::Running);
}

#[tokio::test(start_paused = true)]
async fn one_that_cannot_be_read_is_a_limit_and_no_place() {
    for is_malformed in [true, false] {
        let script = Script::new();
        if is_malformed {
            script.set_redrive_policy("{");
        } else {
            script.fail("GetQueueAttributes", &[Fault::Error(400, "InvalidAttributeName")]);
        }
        let producer = script.add(["permanent", "transient"], 1).producer(options());
        let pipeline = Pipeline::builder("test").producer(producer).process(async |message| {
            match &*message.data.body {
                "permanent" => Err::<(), _>(Failure::permanent("never")),
                _ => Err("not now".into()),
            }
        });
        let pipeline = pipeline.start().await.unwrap();
        sleep(SECOND * 200).await;
        let stats = pipeline.stats();
        assert!(stats.retried > 4 && stats.kept == 1, "{stats:?}");
        let hidden = script.entries(HIDE).join(" ");
        assert!(hidden.split(' ').all(|it| it.ends_with("=60")), "only renewals: {hidden}");
        assert!(script.entries(SEND).is_empty() && script.entries(DELETE).is_empty());
    }
}
