use crate::script::{SECOND, config};
use stage_broadway::{Batch, Batcher, Pipeline};
use stage_core::{Action, Message, testing::ConsumerProbe};
use stage_producers::{
    BlockingQueue,
    sqs::{
        Delivery, Options, Sqs,
        aws_sdk_sqs::{Client, config::Region, types::MessageAttributeValue},
    },
};
use tokio::time::sleep;

pub struct TestQueue {
    pub client: Client,
    pub name: String,
    pub url: String,
}

impl TestQueue {
    pub async fn new(suffix: &str) -> Self {
        Self::named(format!("stage-test-{:x}{suffix}", fastrand::u64(..)), "us-east-1").await
    }

    pub async fn named(name: String, region: &'static str) -> Self {
        let endpoint =
            std::env::var("AWS_ENDPOINT_URL").ok().filter(|it| it.starts_with("http://127.0.0.1:"));
        let config = config(&endpoint.expect("these tests need moto; run `scripts/test`"));
        let client = Client::from_conf(config.region(Region::new(region)).build());
        let mut create = client.create_queue().queue_name(&name);
        if name.ends_with(".fifo") {
            create = create.attributes("FifoQueue".into(), "true");
        }
        let url = create.send().await.unwrap().queue_url.unwrap();
        Self { client, name, url }
    }

    pub async fn send(&self, body: &str) {
        let binary =
            MessageAttributeValue::builder().data_type("Binary").binary_value(vec![0xff].into());
        let mut send = self.client.send_message().queue_url(&self.url).message_body(body);
        if self.name.ends_with(".fifo") {
            send = send.message_group_id(&body[..1]).message_deduplication_id(body);
        }
        send.message_attributes("raw", binary.build().unwrap()).send().await.unwrap();
    }

    pub fn producer(&self, options: Options) -> Sqs {
        Sqs::new(Options::new().queue(&self.url).wait_time(SECOND).merge(options))
            .client(self.client.clone())
    }

    /// Waits for a message, and hides it.
    pub async fn receive(&self) -> Message<Delivery> {
        let stage = stage_core::producer(self.producer(Options::new())).start().await.unwrap();
        let mut probe = ConsumerProbe::new(&stage);
        probe.ask(1);
        probe.receive(1, SECOND * 60).await.unwrap().remove(0)
    }

    /// Visible messages and hidden ones.
    pub async fn len(&self) -> usize {
        let request =
            self.client.get_queue_attributes().queue_url(&self.url).attribute_names("All".into());
        let all = request.send().await.unwrap().attributes.unwrap();
        let counts =
            all.iter().filter(|it| it.0.as_str().starts_with("ApproximateNumberOfMessages"));
        counts.map(|it| it.1.parse::<usize>().unwrap()).sum()
    }
}

#[tokio::test]
async fn a_missing_queue_fails_the_start() {
    let queue = TestQueue::new("").await;
    let missing = [
        Options::new().queue("missing"),
        Options::new().queue(format!("{}x", queue.url)),
        Options::new().dead_letter_queue("missing"),
    ];
    for options in missing {
        let error = stage_core::producer(queue.producer(options)).start().await.unwrap_err();
        assert!(error.to_string().contains("does not exist"), "{error}");
    }
}

#[tokio::test]
async fn a_message_is_requeued_and_then_dead_lettered_whole() {
    for suffix in ["", ".fifo"] {
        let (queue, dead) = (TestQueue::new(suffix).await, TestQueue::new(suffix).await);
        queue.send("héllo").await;
        let options = Options::new()
            .queue(&queue.name)
            .dead_letter_queue(&dead.name)
            .on_failure(Action::RequeueOnce);
        let pipeline = Pipeline::builder("test").producer(queue.producer(options));
        let pipeline = pipeline.process(async |_| Err::<(), _>("no".into())).start().await.unwrap();

        let mut letter = dead.receive().await;
        let it = &letter.data;
        assert_eq!(
            (&*it.body, it.receive_count, it.attributes["raw"].bytes()),
            ("héllo", 1, &[0xff][..])
        );
        assert_eq!((it.group_id.is_some(), it.id.len()), (suffix == ".fifo", 36));
        letter.ack().await.unwrap();
        assert_eq!(pipeline.shutdown().await.unwrap().failed, 2);
        assert_eq!((queue.len().await, dead.len().await), (0, 0));
    }
}

/// The waits are real, because the clock that matters is moto's.
#[tokio::test(flavor = "multi_thread")]
async fn a_message_stays_hidden_while_it_waits_runs_and_sits_in_a_batch() {
    let (queue, batched) = (TestQueue::new("").await, BlockingQueue::unbounded());
    queue.send("first").await;
    queue.send("waits").await;
    let (options, log) = (Options::new().visibility_timeout(SECOND * 2), batched.clone());
    let batcher = Batcher::new("all", async move |batch: &mut Batch<u32>| {
        Ok(log.push_many(batch.to_vec()).await?)
    });
    let slow = Pipeline::builder("slow").producer(queue.producer(options.clone())).concurrency(1);
    let slow = slow.process(async |message| {
        sleep(SECOND * 3).await;
        Ok(message.data.receive_count)
    });
    let slow = slow.batcher(batcher.timeout(SECOND * 6)).start().await.unwrap();
    while slow.stats().received < 2 {
        sleep(SECOND / 100).await;
    }
    let rival = Pipeline::builder("rival").producer(queue.producer(options));
    let rival = rival.process(async |_| Ok(())).start().await.unwrap();
    assert_eq!((batched.pop().await, batched.pop().await), (Some(1), Some(1)));
    let (slow, rival) = (slow.shutdown().await.unwrap(), rival.shutdown().await.unwrap());
    assert_eq!((slow.received, slow.succeeded, rival.received, queue.len().await), (2, 2, 0, 0));
}

#[tokio::test]
async fn a_fifo_group_waits_for_its_failed_message() {
    let (queue, ran) = (TestQueue::new(".fifo").await, BlockingQueue::unbounded());
    for body in ["A1", "A2", "A3", "B1"] {
        queue.send(body).await;
    }
    let log = ran.clone();
    let pipeline = Pipeline::builder("test").producer(queue.producer(Options::new())).process(
        async move |message| {
            if message.data.body == "A1" && !message.is_redelivered() {
                return Err("no".into());
            }
            Ok(log.push(message.data.body.clone()).await?)
        },
    );
    let pipeline = pipeline.start().await.unwrap();
    for expected in ["B1", "A1", "A2", "A3"] {
        assert_eq!(ran.pop_timeout(SECOND * 60).await.unwrap(), expected);
    }
    pipeline.shutdown().await.unwrap();
    assert_eq!(queue.len().await, 0);
}
