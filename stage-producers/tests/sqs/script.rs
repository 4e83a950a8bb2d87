//! An HTTP client for the SDK that answers by itself, and writes down what it was asked.

use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn},
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use stage_core::{Message, Stage, role::Producing, testing::ConsumerProbe};
use stage_producers::{
    BlockingQueue,
    sqs::{
        Delivery, Options, Sqs,
        aws_sdk_sqs::{Client, Config, config},
    },
};
use std::{
    collections::{BTreeSet, VecDeque},
    future::pending,
    sync::Arc,
    time::Duration,
};
use tokio::time::{Instant, sleep, timeout};

pub const SECOND: Duration = Duration::from_secs(1);
pub const RECEIVE: &str = "ReceiveMessage";
pub const DELETE: &str = "DeleteMessageBatch";
pub const HIDE: &str = "ChangeMessageVisibilityBatch";
pub const SEND: &str = "SendMessageBatch";

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Error(u16, &'static str),
    /// Status 403, with a code and a text.
    Forbidden(&'static str, &'static str),
    /// Status 200, and the first entry has failed by the sender's fault, with this code.
    FirstEntryWith(&'static str),
    /// Status 200 at once, with nothing in it.
    Empty,
    /// Status 200, and the first entry has failed: by the sender's fault, or not.
    FirstEntry(bool),
    Slow(Duration),
    Silence,
    Network,
}

#[derive(Clone, Debug)]
pub struct Script {
    began: Instant,
    messages: BlockingQueue<Value>,
    faults: Arc<Mutex<VecDeque<(&'static str, Fault)>>>,
    log: Arc<Mutex<Vec<(String, Duration, Value)>>>,
    routes: Arc<Mutex<BTreeSet<String>>>,
    network: Arc<Mutex<Network>>,
    redrive_policy: Arc<Mutex<Option<String>>>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Network {
    latency: Duration,
    down_until: Duration,
}

pub fn config(endpoint: &str) -> config::Builder {
    (Config::builder().behavior_version_latest().endpoint_url(endpoint))
        .region(config::Region::new("us-east-1"))
        .credentials_provider(config::Credentials::new("test", "test", None, None, "test"))
}

pub fn options() -> Options {
    Options::new().queue("jobs")
}

impl Script {
    pub fn new() -> Self {
        let (faults, log, routes, network, redrive_policy) = Default::default();
        Self {
            began: Instant::now(),
            messages: BlockingQueue::unbounded(),
            faults,
            log,
            routes,
            network,
            redrive_policy,
        }
    }

    /// A message's receipt is its body, and its group is the first letter of that. Its id is the
    /// receipt without any `'`, so that `a'` is another delivery of `a`.
    pub fn add(&self, bodies: impl IntoIterator<Item: ToString>, receive_count: u32) -> &Self {
        for body in bodies.into_iter().map(|body| body.to_string()) {
            let system = json!({"ApproximateReceiveCount": receive_count.to_string(), "MessageGroupId": body[..1]});
            let receipt = &body[..body.len().min(9)];
            self.add_json(json!({"MessageId": receipt.replace('\'', ""), "ReceiptHandle": receipt, "Body": body, "Attributes": system}));
        }
        self
    }

    pub fn add_json(&self, message: Value) -> &Self {
        self.messages.try_push(message).unwrap();
        self
    }

    pub fn set_redrive_policy(&self, policy: &str) -> &Self {
        *self.redrive_policy.lock() = Some(policy.into());
        self
    }

    /// Every request takes this much longer.
    pub fn set_latency(&self, latency: Duration) -> &Self {
        self.network.lock().latency = latency;
        self
    }

    /// Every request that begins within this time from now fails.
    pub fn go_down(&self, length: Duration) {
        self.network.lock().down_until = self.began.elapsed() + length;
    }

    /// Where requests were addressed, each with the region that they were signed for.
    pub fn routes(&self) -> Vec<String> {
        self.routes.lock().iter().cloned().collect()
    }

    /// The next requests of this action meet these faults.
    pub fn fail(&self, action: &'static str, faults: &[Fault]) -> &Self {
        self.faults.lock().extend(faults.iter().map(|&fault| (action, fault)));
        self
    }

    pub fn requests(&self, action: &str) -> Vec<(Duration, Value)> {
        self.log.lock().iter().filter(|it| it.0 == action).map(|it| (it.1, it.2.clone())).collect()
    }

    /// By request, the receipts in it, each followed by any visibility.
    pub fn entries(&self, action: &str) -> Vec<String> {
        let entry = |it: &Value| {
            let visibility =
                it.get("VisibilityTimeout").map_or(String::new(), |it| format!("={it}"));
            format!("{}{visibility}", it["ReceiptHandle"].as_str().unwrap_or("sent"))
        };
        let request = |(_, it): (_, Value)| {
            Vec::from_iter(it["Entries"].as_array().unwrap().iter().map(entry)).join(" ")
        };
        self.requests(action).into_iter().map(request).collect()
    }

    pub fn producer(&self, options: Options) -> Sqs {
        self.producer_with(config("http://127.0.0.1:1"), options)
    }

    /// Whatever the endpoint, its requests end here and never reach the network.
    pub fn producer_with(&self, config: config::Builder, options: Options) -> Sqs {
        let impatient = config::timeout::TimeoutConfig::builder().operation_timeout(SECOND).build();
        let connector = SharedHttpConnector::new(self.clone());
        let config = (config.timeout_config(impatient))
            .http_client(http_client_fn(move |_, _| connector.clone()));
        Sqs::new(options).client(Client::from_conf(config.build()))
    }

    pub async fn probed(
        &self,
        options: Options,
        ask: usize,
    ) -> (Stage<Producing<Sqs>>, ConsumerProbe<Message<Delivery>>) {
        let stage = stage_core::producer(self.producer(options)).start().await.unwrap();
        let probe = ConsumerProbe::new(&stage);
        probe.ask(ask);
        (stage, probe)
    }

    async fn answer(self, action: String, request: Value) -> Result<(u16, Value), ConnectorError> {
        self.log.lock().push((action.clone(), self.began.elapsed(), request.clone()));
        let Network { latency, down_until } = *self.network.lock();
        if self.began.elapsed() < down_until {
            return Err(ConnectorError::io("network unreachable".into()));
        }
        if !latency.is_zero() {
            sleep(latency).await;
        }
        let place = self.faults.lock().iter().position(|it| it.0 == action);
        let fault = place.and_then(|place| self.faults.lock().remove(place)).map(|it| it.1);
        let mut entries = Vec::from_iter(
            request["Entries"]
                .as_array()
                .into_iter()
                .flatten()
                .map(|it| json!({"Id": it["Id"], "MessageId": "new", "MD5OfMessageBody": ""})),
        );
        let mut failed = Vec::new();
        match fault {
            Some(Fault::Error(status, code)) => {
                return Ok((status, json!({"__type": code, "message": "scripted"})));
            }
            Some(Fault::FirstEntry(own)) => failed.push(
                json!({"Id": entries.remove(0)["Id"], "Code": "Scripted", "SenderFault": own}),
            ),
            Some(Fault::Forbidden(code, text)) => {
                return Ok((403, json!({"__type": code, "message": text})));
            }
            Some(Fault::FirstEntryWith(code)) => failed
                .push(json!({"Id": entries.remove(0)["Id"], "Code": code, "SenderFault": true})),
            Some(Fault::Empty) => return Ok((200, json!({}))),
            Some(Fault::Slow(delay)) => sleep(delay).await,
            Some(Fault::Silence) => pending().await,
            Some(Fault::Network) => return Err(ConnectorError::io("connection reset".into())),
            None => {}
        }
        let reply = match &*action {
            "GetQueueUrl" => {
                json!({"QueueUrl": format!("http://127.0.0.1:1/0/{}", request["QueueName"].as_str().unwrap())})
            }
            "GetQueueAttributes" => {
                let mut attributes = json!({"VisibilityTimeout": "60"});
                if let Some(policy) = self.redrive_policy.lock().clone() {
                    attributes["RedrivePolicy"] = policy.into();
                }
                json!({"Attributes": attributes})
            }
            RECEIVE => {
                let (mut messages, number) = (Vec::new(), |name| request[name].as_u64().unwrap());
                let popped =
                    self.messages.pop_many(&mut messages, number("MaxNumberOfMessages") as usize);
                let _ = timeout(SECOND * number("WaitTimeSeconds") as u32, popped).await;
                json!({"Messages": messages})
            }
            _ => json!({"Successful": entries, "Failed": failed}),
        };
        Ok((200, reply))
    }
}

impl HttpConnector for Script {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let action = request.headers().get("x-amz-target").unwrap().replace("AmazonSQS.", "");
        let region = request.headers().get("authorization").unwrap().split('/').nth(2).unwrap();
        self.routes.lock().insert(format!("{} {region}", request.uri().trim_end_matches('/')));
        let answer = self
            .clone()
            .answer(action, serde_json::from_slice(request.body().bytes().unwrap()).unwrap());
        HttpConnectorFuture::new(async {
            let (status, body) = answer.await?;
            Ok(HttpResponse::new(status.try_into().unwrap(), body.to_string().into()))
        })
    }
}
