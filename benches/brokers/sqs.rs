//! Draining a queue of the emulator, with 20 ms added to each request. The time is until the last
//! delete has been answered. Start the emulator with `STAGE_SQS=fauxqs`, as moto is too slow.

use crate::{UNCONFIRMED, drain, latency, publish_in_batches_of, variable};
use aws_sdk_sqs::{
    Client, Config,
    config::{
        BehaviorVersion, ConfigBag, Credentials, Intercept, Region, RuntimeComponents,
        interceptors::BeforeTransmitInterceptorContextRef,
    },
    error::BoxError,
    types::{DeleteMessageBatchRequestEntry, SendMessageBatchRequestEntry},
};
use futures::StreamExt;
use stage_benches::race::{Contender, Workload, timed};
use stage_producers::sqs::{self, Delivery, Options, Sqs};
use std::{
    collections::HashSet,
    hint::black_box,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

const LATENCY: Duration = Duration::from_millis(20);

/// Stage's, over all rounds.
static REQUESTS: AtomicU64 = AtomicU64::new(0);
static MESSAGES: AtomicU64 = AtomicU64::new(0);

#[derive(Debug)]
struct CountRequests;

impl Intercept for CountRequests {
    fn name(&self) -> &'static str {
        "count requests"
    }

    fn read_before_transmit(
        &self,
        _: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        REQUESTS.fetch_add(1, Relaxed);
        Ok(())
    }
}

/// Gives how many were taken.
async fn send_ten(client: &Client, url: &str) -> u64 {
    let entry = |n: u8| {
        SendMessageBatchRequestEntry::builder().id(n.to_string()).message_body("x".repeat(100))
    };
    let entries = (0..10).map(|n| entry(n).build().unwrap()).collect();
    let reply = client.send_message_batch().queue_url(url).set_entries(Some(entries)).send().await;
    reply.unwrap().successful.len() as u64
}

/// Gives a client that reaches the queue through the proxy, and the queue's URL.
async fn filled_queue(events: u64) -> (Client, String) {
    let endpoint = variable("AWS_ENDPOINT_URL");
    assert!(endpoint.starts_with("http://127.0.0.1:"), "this runs only against the emulator");
    let config =
        (Config::builder().behavior_version(BehaviorVersion::latest()).endpoint_url(&endpoint))
            .region(Region::new("us-east-1"))
            .credentials_provider(Credentials::new("test", "test", None, None, "test"));
    let client = Client::from_conf(config.build());
    let create = client.create_queue().queue_name(format!("stage-bench-{}", std::process::id()));
    let url = create.send().await.unwrap().queue_url.unwrap();
    for _ in 0..events / 10 {
        send_ten(&client, &url).await;
    }
    let proxy = latency::proxy(endpoint["http://".len()..].parse().unwrap(), LATENCY).await;
    let distant = client.config().to_builder().endpoint_url(format!("http://{proxy}"));
    (Client::from_conf(distant.build()), url)
}

async fn stage(events: u64) -> (u64, Duration) {
    let (client, url) = filled_queue(events).await;
    let counted =
        Client::from_conf(client.config().to_builder().interceptor(CountRequests).build());
    let options = Options::new().queue(&url).wait_time(Duration::from_secs(1));
    // Delivery is at least once, and the emulator takes no lock when requests overlap.
    let ids = Arc::new(Mutex::new(HashSet::new()));
    let seen = ids.clone();
    let is_new = move |it: &Delivery| seen.lock().unwrap().insert(it.id.clone());
    let (pipeline, took) = timed(drain(Sqs::new(options).client(counted), events, is_new)).await;
    let report = pipeline.shutdown().await.unwrap();
    client.delete_queue().queue_url(url).send().await.unwrap();
    MESSAGES.fetch_add(events, Relaxed);
    assert!(report.ack_failures <= report.received - events, "a message was not deleted");
    (ids.lock().unwrap().len() as u64, took)
}

async fn sdk(events: u64) -> (u64, Duration) {
    let (client, url) = filled_queue(events).await;
    // The loop's rate is steady, and to drain it all would take 45 s a round.
    let (share, part) = (5_u32, events / 5);
    let (deleted, took) = timed(async {
        let mut deleted = 0;
        while deleted < part {
            let receive = client
                .receive_message()
                .queue_url(&url)
                .max_number_of_messages(10)
                .wait_time_seconds(1);
            let messages = black_box(receive.send().await.unwrap().messages.unwrap());
            let entries = messages.into_iter().enumerate().map(|(n, message)| {
                DeleteMessageBatchRequestEntry::builder()
                    .id(n.to_string())
                    .set_receipt_handle(message.receipt_handle)
                    .build()
                    .unwrap()
            });
            let delete =
                client.delete_message_batch().queue_url(&url).set_entries(Some(entries.collect()));
            deleted += delete.send().await.unwrap().successful.len() as u64;
        }
        deleted
    })
    .await;
    client.delete_queue().queue_url(url).send().await.unwrap();
    (deleted * u64::from(share), took * share)
}

pub fn workload() -> Workload {
    let contenders =
        vec![Contender::self_timed("stage", stage), Contender::self_timed("sdk", sdk).target(3.0)];
    Workload { name: "sqs", events: Some(10_000), contenders }
}

async fn publishing<F: Future<Output = u64>>(
    run: impl FnOnce(Client, String) -> F,
) -> (u64, Duration) {
    let (client, url) = filled_queue(0).await;
    let result = timed(run(client.clone(), url.clone())).await;
    client.delete_queue().queue_url(url).send().await.unwrap();
    result
}

pub fn published() -> Workload {
    // A batch waits for the slowest of its requests, so the guide advises few of them in each.
    let stage = |size| {
        move |events| {
            publishing(move |client, url| {
                let publisher = sqs::publisher_with_client(Options::new().queue(url), client);
                publish_in_batches_of(size, publisher.unwrap(), events)
            })
        }
    };
    let sdk = |events| {
        publishing(move |client, url| async move {
            let sends = futures::stream::iter(0..events / 10).map(|_| send_ten(&client, &url));
            sends.buffer_unordered(UNCONFIRMED / 10).collect::<Vec<_>>().await.iter().sum()
        })
    };
    let contenders = vec![
        Contender::self_timed("stage", stage(20)),
        Contender::self_timed("sdk", sdk).target(0.9),
        Contender::self_timed("batches-of-250", stage(250)),
    ];
    Workload { name: "publish-sqs", events: Some(100_000), contenders }
}

pub fn report_requests() {
    if let messages @ 1.. = MESSAGES.load(Relaxed) {
        println!(
            "\nSQS requests per message: {:.3} (target 0.22)",
            REQUESTS.load(Relaxed) as f64 / messages as f64
        );
    }
}
