use super::{
    Options,
    connection::Connection,
    delivery::{BODY, MESSAGE_ID},
    endpoint::Endpoint,
    error::Error,
    plan::name,
    reply,
};
use crate::{
    broker::options::backoff,
    publish::{Outgoing, Publisher, Transport},
};
use parking_lot::Mutex;
use redis::{Cmd, Pipeline, cmd};
use stage_core::{Failure, SettingError, async_trait};
use std::{fmt, time::Duration};
use tokio::time::Instant;

/// The least that a server's `proto-max-bulk-len` can be, and its default.
const LEAST_LIMIT: usize = 1 << 20;
const USUAL_LIMIT: usize = 512 << 20;

/// About how many bytes are sent together. The timeout is for each such piece.
const PIECE: usize = 1 << 20;

/// The server may have closed a connection that has been idle for this long.
const IDLE: Duration = Duration::from_secs(1);

/// A publisher that adds entries to the `stream` of these options. It connects when it is first used.
///
/// An entry has the field `body`, then `message_id` if the message has an id, then the headers. A
/// message fails permanently if it has a header named `body`, is too large for the server, or has a
/// destination that cannot be written as a stream.
///
/// ```no_run
/// use stage_producers::redis::{self, Options};
///
/// # async fn run() -> Result<(), stage_core::Failure> {
/// let publisher = redis::publisher(Options::new().url("redis://localhost").stream("orders"))?;
/// publisher.publish("hello").await?;
/// # Ok(())
/// # }
/// ```
pub fn publisher(options: Options) -> Result<Publisher, SettingError> {
    let endpoint = Endpoint::new(&options)?;
    let backoff = backoff(options.backoff_type, options.backoff_min, options.backoff_max)?;
    if options.max_len.is_some_and(|it| it == 0 || i64::try_from(it).is_err()) {
        return Err(SettingError::new(
            "max_len",
            "is out of range; set at least 1, or leave it out",
        ));
    }
    Ok(Publisher::new(Streams {
        stream: name("stream", &options.stream)?,
        max_len: options.max_len,
        connection: Connection::new(endpoint.clone(), backoff),
        last_answer: Mutex::new(None),
        endpoint,
    }))
}

struct Streams {
    endpoint: Endpoint,
    stream: String,
    max_len: Option<u64>,
    connection: Connection,
    last_answer: Mutex<Option<Instant>>,
}

impl Streams {
    /// The server closes a connection that sends more than this, which would fail the others too.
    async fn size_limit(&self) -> usize {
        const SETTING: &str = "proto-max-bulk-len";
        let reply = self.connection.call(cmd("CONFIG").arg("GET").arg(SETTING)).await;
        let limit = || {
            let limit = reply::property(&reply::list(reply.ok()?)?, SETTING)?;
            str::from_utf8(&limit).ok()?.parse().ok()
        };
        limit().unwrap_or(USUAL_LIMIT)
    }

    fn command(&self, message: &Outgoing, limit: usize) -> Result<Cmd, Failure> {
        let (stream, size) = (message.destination().unwrap_or(&self.stream), size(message));
        let problem = if size > limit {
            format!("it has {size} bytes, and the server's `proto-max-bulk-len` is {limit}")
        } else if stream.is_empty() {
            "its destination is empty; give the key of a stream".into()
        } else if message.headers().any(|(name, _)| name == BODY) {
            "it has a header `body`, which is the field of its body; rename the header".into()
        } else {
            let mut add = Cmd::with_capacity(8, size + stream.len() + 48);
            add.arg("XADD").arg(stream).arg(self.max_len.map(|it| ("MAXLEN", "~", it))).arg("*");
            add.arg(BODY).arg(message.body()).arg(message.id().map(|id| (MESSAGE_ID, id)));
            let headers =
                message.headers().filter(|it| it.0 != MESSAGE_ID || message.id().is_none());
            headers.for_each(|header| _ = add.arg(header));
            return Ok(add);
        };
        Err(Failure::permanent(format!("the message cannot be published: {problem}")))
    }

    /// An error is about all of them.
    async fn send_piece(
        &self,
        messages: &[Outgoing],
        limit: usize,
    ) -> Result<Vec<Result<(), Failure>>, Failure> {
        let mut commands = Pipeline::with_capacity(messages.len());
        let mut results = Vec::from_iter(messages.iter().map(|message| {
            self.command(message, limit).map(|command| _ = commands.add_command(command))
        }));
        let replies = self.connection.call_each(&commands).await.map_err(for_now)?;
        *self.last_answer.lock() = Some(Instant::now());
        let sent = results.iter_mut().zip(messages).filter(|(result, _)| result.is_ok());
        for ((result, message), reply) in sent.zip(replies) {
            *result = reply.map_err(|failure| self.blame(message, failure));
        }
        Ok(results)
    }

    /// A refusal is the message's own fault only if it is of the key that the message has chosen.
    fn blame(&self, message: &Outgoing, failure: Failure) -> Failure {
        let is_of_key = match Error::code_of(&failure) {
            "WRONGTYPE" => true,
            "NOPERM" => failure.to_string().contains("to access"),
            _ => false,
        };
        match message.destination().filter(|&stream| is_of_key && stream != self.stream) {
            Some(stream) => Failure::permanent(format!("cannot publish to `{stream}`: {failure}")),
            None => for_now(failure),
        }
    }
}

fn size(message: &Outgoing) -> usize {
    message.size() + message.id().map_or(0, str::len) + message.destination().map_or(0, str::len)
}

fn for_now(failure: Failure) -> Failure {
    if failure.is_permanent() { Failure::transient(failure) } else { failure }
}

#[async_trait]
impl Transport for Streams {
    fn may_deduplicate(&self) -> bool {
        false
    }

    async fn send(&self, messages: Vec<Outgoing>) -> Vec<Result<(), Failure>> {
        // If the connection is found closed, no message is in doubt, and they get a new one.
        if self.last_answer.lock().take_if(|last| last.elapsed() > IDLE).is_some() {
            let _ = self.connection.call(&cmd("PING")).await;
        }
        let has_large = messages.iter().any(|message| size(message) > LEAST_LIMIT);
        let limit = if has_large { self.size_limit().await } else { LEAST_LIMIT };
        let (mut results, mut outage, mut room) = (Vec::new(), None, PIECE);
        let mut fits = |message: &Outgoing| {
            let left = room.checked_sub(size(message));
            room = left.unwrap_or(PIECE.saturating_sub(size(message)));
            left.is_some()
        };
        let pieces = Vec::from_iter(messages.chunk_by(|_, next| fits(next)));
        for piece in pieces {
            let sent = match outage.take() {
                Some(failure) => Err(failure),
                None => self.send_piece(piece, limit).await,
            };
            match sent {
                Ok(its) => results.extend(its),
                Err(failure) => {
                    results.extend(piece.iter().map(|_| Err(failure.clone())));
                    outage = Some(failure);
                }
            }
        }
        results
    }
}

impl fmt::Debug for Streams {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("endpoint", &self.endpoint)
            .field("stream", &self.stream)
            .field("max_len", &self.max_len)
            .finish_non_exhaustive()
    }
}
