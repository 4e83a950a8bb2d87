use super::{
    Options,
    connection::{Connection, Refusal, Request, Unanswered},
    endpoint::Endpoint,
    plan::checked,
    subject::check_destination,
};
use crate::{
    broker::reconnect::Reconnect,
    publish::{Outgoing, Publisher, Transport},
};
use async_nats::{HeaderMap, HeaderName, HeaderValue, Subject, header::NATS_MESSAGE_ID};
use foldhash::HashMap;
use serde::Deserialize;
use stage_core::{Failure, SettingError, async_trait};
use std::fmt;

/// JetStream's errors that blame the message: its size, the size of its headers, a
/// `Nats-Expected-` header that does not hold, or a rollup that is not allowed.
const FAULTS_OF_THE_MESSAGE: [u32; 6] = [10054, 10097, 10060, 10070, 10071, 10111];

/// A publisher to JetStream. It uses the options for connecting, and `subject`.
///
/// A message is confirmed once a stream has stored it. Its id is sent as `Nats-Msg-Id`, by which
/// the stream drops a repeat. Nothing is connected until the first message is published.
///
/// ```no_run
/// use stage_producers::nats::{self, Options};
///
/// # async fn run() -> Result<(), stage_producers::Failure> {
/// let publisher = nats::publisher(Options::new().url("nats://localhost").subject("orders.new"))?;
/// publisher.publish("hello").await?;
/// # Ok(())
/// # }
/// ```
pub fn publisher(options: Options) -> Result<Publisher, SettingError> {
    let endpoint = Endpoint::new(&options)?;
    let subject = checked("subject", &options.subject, check_destination)?.map(Subject::from);
    let connection = Reconnect::new(endpoint.backoff);
    Ok(Publisher::new(JetStream { endpoint, subject, connection }))
}

struct JetStream {
    endpoint: Endpoint,
    subject: Option<Subject>,
    connection: Reconnect<Connection>,
}

#[async_trait]
impl Transport for JetStream {
    async fn send(&self, messages: Vec<Outgoing>) -> Vec<Result<(), Failure>> {
        // Boxed, since it is large and seldom needed.
        let open = async { Box::pin(Connection::open(&self.endpoint)).await };
        let connection = self.connection.get(Connection::is_alive, open).await;
        publish(connection.as_deref(), self.subject.as_ref(), &messages).await
    }
}

impl fmt::Debug for JetStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Nats").field(&self.endpoint.addresses()).field(&self.subject).finish()
    }
}

/// Gives a result for each message. One that is malformed fails as such, also with no connection.
pub(super) async fn publish(
    connection: Result<&Connection, &Failure>,
    subject: Option<&Subject>,
    messages: &[Outgoing],
) -> Vec<Result<(), Failure>> {
    let mut requests = Vec::with_capacity(messages.len());
    let mut results = Vec::from_iter(messages.iter().map(|message| {
        requests.push(encode(message, subject).map_err(Failure::permanent)?);
        connection.map(drop).map_err(Failure::clone)
    }));
    let Ok(connection) = connection else { return results };
    let replies = connection.request_many(requests).await;
    let sent = messages.iter().zip(&mut results).filter(|(_, result)| result.is_ok());
    let mut unrouted = HashMap::default();
    for ((message, result), reply) in sent.zip(replies) {
        *result = match reply {
            Ok(reply) => read_confirm(&reply),
            Err(Unanswered::NoResponders) => {
                let to = message.destination().or(subject.map(Subject::as_str)).unwrap_or_default();
                if !unrouted.contains_key(to) {
                    unrouted.insert(to, explain_unrouted(connection, to).await);
                }
                Err(unrouted[to].clone())
            }
            Err(error @ Unanswered::TooLarge(_)) => Err(Failure::permanent(error)),
            Err(error @ Unanswered::Denied(_)) if message.destination().is_some() => {
                Err(Failure::permanent(error))
            }
            Err(error) => Err(error.into()),
        };
    }
    results
}

fn encode(message: &Outgoing, usual: Option<&Subject>) -> Result<Request, String> {
    let subject = match message.destination() {
        Some(subject) => check_destination(subject)
            .map(|()| subject.into())
            .map_err(|problem| format!("the subject {subject:.100?} {problem}"))?,
        None => {
            usual.cloned().ok_or("the message has no destination; give it one, or set `subject`")?
        }
    };
    let value_of = |name: &str, value| {
        let text = str::from_utf8(value).ok().and_then(|it| it.parse::<HeaderValue>().ok());
        text.ok_or_else(|| {
            format!("the header `{name}` must be UTF-8 with no line break; encode it")
        })
    };
    let mut headers = None::<HeaderMap>;
    for (name, value) in message.headers() {
        let Some(parsed) = name.parse::<HeaderName>().ok().filter(|_| !name.is_empty()) else {
            return Err(format!("the header name {name:?} must be ASCII with no space or colon"));
        };
        headers.get_or_insert_default().append(parsed, value_of(name, value)?);
    }
    if let Some(id) = message.id() {
        let id = value_of("Nats-Msg-Id", id.as_bytes())?;
        headers.get_or_insert_default().insert(NATS_MESSAGE_ID, id);
    }
    Ok(Request { subject, headers, payload: message.shared_body() })
}

fn read_confirm(reply: &[u8]) -> Result<(), Failure> {
    #[derive(Deserialize)]
    struct Confirm {
        error: Option<Refusal>,
        seq: Option<u64>,
    }
    match serde_json::from_slice(reply) {
        Ok(Confirm { error: Some(it), .. }) if FAULTS_OF_THE_MESSAGE.contains(&it.err_code) => {
            Err(Failure::permanent(it))
        }
        Ok(Confirm { error: Some(refusal), .. }) => Err(refusal.into()),
        Ok(Confirm { seq: Some(_), .. }) => Ok(()),
        _ => Err("something other than a stream has answered on this subject".into()),
    }
}

/// A stream that is electing a leader looks the same as no stream, so JetStream is asked.
async fn explain_unrouted(connection: &Connection, subject: &str) -> Failure {
    match connection.stream_of(subject).await {
        Ok(None) => Failure::permanent(format!("no stream stores `{subject}`; add it to one")),
        Ok(Some(stream)) => format!("the stream `{stream}` is not answering").into(),
        Err(failure) => format!("no stream is answering on `{subject}`: {failure}").into(),
    }
}
