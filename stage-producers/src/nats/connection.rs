use super::endpoint::Endpoint;
use async_nats::{
    Client, ConnectError, ConnectErrorKind, Event, HeaderMap, Message, PublishErrorKind,
    ServerError, StatusCode, Subject, Subscriber, client::traits::Publisher,
    message::OutboundMessage,
};
use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, de::DeserializeOwned};
use stage_core::Failure;
use std::{error::Error, fmt, time::Duration};
use tokio::{
    sync::{
        broadcast::{self, error::RecvError},
        watch,
    },
    time::timeout,
};

/// One connection to a server. Once it has broken it stays so, and its owner makes another.
pub(super) struct Connection {
    client: Client,
    timeout: Duration,
    is_broken: watch::Receiver<bool>,
    /// Subjects that the server has refused for lack of permission. It sends no reply then.
    denials: broadcast::Sender<String>,
    spare_inboxes: Mutex<Vec<ReplyInbox>>,
}

/// A subscription for replies, which serves one call at a time.
struct ReplyInbox {
    prefix: String,
    replies: Subscriber,
    /// Requests are numbered on from call to call, so a stray reply answers no later request.
    next: u64,
}

pub(super) struct Request {
    pub(super) subject: Subject,
    pub(super) headers: Option<HeaderMap>,
    pub(super) payload: Bytes,
}

/// Why a request has no reply.
#[derive(Clone, Debug)]
pub(super) enum Unanswered {
    NoResponders,
    Denied(String),
    TooLarge(usize),
    TimedOut(Duration),
    Broken,
}

/// JetStream's answer that it will not do something.
#[derive(Debug, Deserialize)]
pub(super) struct Refusal {
    code: u16,
    #[serde(default)]
    pub(super) err_code: u32,
    #[serde(default)]
    description: String,
}

impl Connection {
    /// A refusal is a permanent failure.
    pub(super) async fn open(endpoint: &Endpoint) -> Result<Self, Failure> {
        let ((breaks, is_broken), (denials, _)) = (watch::channel(false), broadcast::channel(128));
        let denies = denials.clone();
        let on_event = move |event| {
            match event {
                Event::Disconnected | Event::Closed => _ = breaks.send(true),
                Event::ServerError(ServerError::Other(text)) => {
                    if let Some(subject) = denied_subject(&text) {
                        let _ = denies.send(subject.to_owned());
                    }
                }
                _ => {}
            }
            async {}
        };
        let options = (endpoint.security().await?)
            .name("stage")
            .connection_timeout(endpoint.timeout)
            // The client gives up at the third ping in a row.
            .ping_interval(endpoint.timeout / 3)
            // It cannot be told never to reconnect. This is the least that tries each server.
            .max_reconnects(endpoint.servers.len())
            .ignore_discovered_servers()
            .event_callback(on_event);
        let client = options.connect(&endpoint.servers[..]).await.map_err(|error| {
            let text = format!("cannot connect to NATS at {}: {error}", endpoint.addresses());
            if is_refusal(&error) { Failure::permanent(text) } else { text.into() }
        })?;
        let spare_inboxes = Mutex::default();
        Ok(Self { client, timeout: endpoint.timeout, is_broken, denials, spare_inboxes })
    }

    pub(super) fn is_alive(&self) -> bool {
        // The client drops an event when too many wait, but then its task ends.
        !*self.is_broken.borrow() && self.is_broken.has_changed().is_ok()
    }

    pub(super) async fn broken(&self) {
        let _ = self.is_broken.clone().wait_for(|is_broken| *is_broken).await;
    }

    /// Waits until the server refuses something that is sent to `subject` after this call.
    pub(super) fn denied(&self, subject: Subject) -> impl Future<Output = Unanswered> + use<> {
        let mut denials = self.denials.subscribe();
        async move {
            loop {
                match denials.recv().await {
                    Ok(denied) if denied == *subject => return Unanswered::Denied(denied),
                    Err(RecvError::Closed) => return Unanswered::Broken,
                    _ => {}
                }
            }
        }
    }

    pub(super) fn new_inbox(&self) -> String {
        self.client.new_inbox()
    }

    pub(super) async fn subscribe(&self, subject: String) -> Result<Subscriber, Unanswered> {
        self.client.subscribe(subject).await.map_err(|_| Unanswered::Broken)
    }

    /// Queues a message, and waits for no answer.
    pub(super) async fn send(
        &self,
        subject: Subject,
        reply: Option<Subject>,
        payload: Bytes,
    ) -> Result<(), Unanswered> {
        let message = OutboundMessage { subject, reply, payload, headers: None };
        self.client.publish_message(message).await.map_err(|_| Unanswered::Broken)
    }

    /// Sends the requests in their order, without waiting in between, and gives each one's reply.
    pub(super) async fn request_many(
        &self,
        requests: Vec<Request>,
    ) -> Vec<Result<Bytes, Unanswered>> {
        let mut replies = vec![None; requests.len()];
        let ending = tokio::select! {
            biased;
            ending = timeout(self.timeout, self.exchange(&requests, &mut replies)) => {
                ending.unwrap_or(Err(Unanswered::TimedOut(self.timeout))).err()
            }
            () = self.broken() => None,
        };
        let missing = Err(ending.unwrap_or(Unanswered::Broken));
        replies.into_iter().map(|reply| reply.unwrap_or_else(|| missing.clone())).collect()
    }

    async fn exchange(
        &self,
        requests: &[Request],
        replies: &mut [Option<Result<Bytes, Unanswered>>],
    ) -> Result<(), Unanswered> {
        let spare = self.spare_inboxes.lock().pop();
        let ReplyInbox { prefix, replies: mut inbox, next: first } = match spare {
            Some(spare) => spare,
            None => {
                let prefix = self.new_inbox() + ".";
                ReplyInbox { replies: self.subscribe(format!("{prefix}*")).await?, prefix, next: 0 }
            }
        };
        let mut denials = self.denials.subscribe();
        for (index, Request { subject, headers, payload }) in requests.iter().enumerate() {
            let message = OutboundMessage {
                subject: subject.clone(),
                reply: Some(format!("{prefix}{}", first + index as u64).into()),
                payload: payload.clone(),
                headers: headers.clone(),
            };
            match self.client.publish_message(message).await.map_err(|it| it.kind()) {
                Ok(()) => {}
                Err(PublishErrorKind::MaxPayloadExceeded) => {
                    replies[index] = Some(Err(Unanswered::TooLarge(self.client.max_payload())));
                }
                Err(_) => return Err(Unanswered::Broken),
            }
        }
        let mut due = replies.iter().filter(|it| it.is_none()).count();
        while due > 0 {
            tokio::select! {
                biased;
                message = inbox.next() => {
                    let message = message.ok_or(Unanswered::Broken)?;
                    let index = (message.subject.strip_prefix(&prefix))
                        .and_then(|it| it.parse::<u64>().ok()?.checked_sub(first));
                    if let Some(reply @ None) = index.and_then(|it| replies.get_mut(it as usize)) {
                        (*reply, due) = (Some(payload_of(message)), due - 1);
                    }
                }
                denied = denials.recv() => {
                    let denied = match denied {
                        Ok(denied) => denied,
                        Err(RecvError::Lagged(_)) => continue,
                        Err(RecvError::Closed) => return Err(Unanswered::Broken),
                    };
                    for (request, reply) in requests.iter().zip(&mut *replies) {
                        if reply.is_none() && *request.subject == denied {
                            (*reply, due) = (Some(Err(Unanswered::Denied(denied.clone()))), due - 1);
                        }
                    }
                }
            }
        }
        let next = first + requests.len() as u64;
        self.spare_inboxes.lock().push(ReplyInbox { prefix, replies: inbox, next });
        Ok(())
    }

    pub(super) async fn request(
        &self,
        subject: Subject,
        payload: Bytes,
    ) -> Result<Bytes, Unanswered> {
        let replies = self.request_many(vec![Request { subject, headers: None, payload }]).await;
        replies.into_iter().next().unwrap_or(Err(Unanswered::Broken))
    }

    /// Calls JetStream's API. A [`Refusal`] is permanent unless the server blames itself.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        body: String,
    ) -> Result<T, Failure> {
        let reply = match self.request(format!("$JS.API.{method}").into(), body.into()).await {
            Err(Unanswered::NoResponders) if !self.client.server_info().jetstream => {
                return Err(Failure::permanent("the server has no JetStream; start it with `-js`"));
            }
            Err(denied @ Unanswered::Denied(_)) => return Err(Failure::permanent(denied)),
            reply => reply?,
        };
        #[derive(Deserialize)]
        struct Envelope {
            error: Option<Refusal>,
        }
        const NOT_ENABLED_FOR_ACCOUNT: u32 = 10039;
        match serde_json::from_slice::<Envelope>(&reply)?.error {
            Some(it) if it.code < 500 || it.err_code == NOT_ENABLED_FOR_ACCOUNT => {
                Err(Failure::permanent(it))
            }
            Some(refusal) => Err(refusal.into()),
            None => Ok(serde_json::from_slice(&reply)?),
        }
    }

    /// The stream that stores what is published to `subject`.
    pub(super) async fn stream_of(&self, subject: &str) -> Result<Option<String>, Failure> {
        #[derive(Deserialize)]
        struct Names {
            streams: Option<Vec<String>>,
        }
        let body = serde_json::json!({ "subject": subject }).to_string();
        Ok(self.call::<Names>("STREAM.NAMES", body).await?.streams.and_then(|mut it| it.pop()))
    }
}

fn payload_of(reply: Message) -> Result<Bytes, Unanswered> {
    match reply.status {
        Some(StatusCode::NO_RESPONDERS) => Err(Unanswered::NoResponders),
        _ => Ok(reply.payload),
    }
}

fn denied_subject(error: &str) -> Option<&str> {
    error.strip_prefix("Permissions Violation for Publish to \"")?.strip_suffix('"')
}

/// The client reports most failures of TLS as plain I/O errors.
fn is_refusal(error: &ConnectError) -> bool {
    match error.kind() {
        ConnectErrorKind::Dns | ConnectErrorKind::TimedOut | ConnectErrorKind::MaxReconnects => {
            false
        }
        ConnectErrorKind::Io => (error.source())
            .and_then(|source| source.downcast_ref::<std::io::Error>()?.get_ref())
            .is_some_and(|cause| cause.is::<async_nats::rustls::Error>()),
        _ => true,
    }
}

impl fmt::Display for Unanswered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoResponders => f.write_str("JetStream is not answering"),
            Self::Denied(subject) => {
                write!(f, "this user may not publish to `{subject}`; allow it")
            }
            Self::TooLarge(most) => {
                write!(f, "the message is larger than the server's `max_payload` of {most} bytes")
            }
            Self::TimedOut(timeout) => write!(f, "NATS has not answered within {timeout:?}"),
            Self::Broken => f.write_str("the connection to NATS is lost"),
        }
    }
}

impl Error for Unanswered {}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JetStream says: {} (error {})", self.description, self.err_code)
    }
}

impl Error for Refusal {}
