use super::{
    connection::{Connection, Refusal},
    plan::Plan,
    subject,
};
use serde::Deserialize;
use stage_core::Failure;
use std::{ops::Range, time::Duration};

const CONSUMER_NOT_FOUND: u32 = 10014;
const STREAM_NOT_FOUND: u32 = 10059;

/// A consumer, as the server has described it.
#[derive(Deserialize)]
pub(super) struct Consumer {
    /// Tells it from an earlier one of the same name.
    created: String,
    config: Config,
    num_ack_pending: u64,
    num_pending: u64,
    delivered: Place,
    ack_floor: Place,
}

#[derive(Deserialize)]
struct Place {
    stream_seq: u64,
}

/// Times are in nanoseconds. A limit that is not above 0 is none.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    deliver_subject: String,
    ack_policy: String,
    ack_wait: u64,
    backoff: Vec<u64>,
    max_deliver: i64,
    max_ack_pending: i64,
    max_batch: i64,
    max_expires: i64,
    inactive_threshold: i64,
    filter_subject: String,
    filter_subjects: Vec<String>,
    headers_only: bool,
}

fn limit(value: i64) -> Option<u64> {
    u64::try_from(value).ok().filter(|&value| value > 0)
}

impl Consumer {
    /// Finds or creates the consumer. One that cannot be used is a permanent failure.
    pub(super) async fn open(
        connection: &Connection,
        plan: &Plan,
        budget: Option<usize>,
    ) -> Result<Self, Failure> {
        let Plan { stream, consumer: name, .. } = plan;
        let code = |failure: &Failure| failure.downcast_ref::<Refusal>().map(|it| it.err_code);
        let found = match Self::find(connection, plan).await {
            Err(it) if plan.create && code(&it) == Some(CONSUMER_NOT_FOUND) => {
                Self::create(connection, plan, budget).await
            }
            found => found,
        };
        let consumer = found.map_err(|failure| match code(&failure) {
            Some(STREAM_NOT_FOUND) => {
                Failure::permanent(format!("the stream `{stream}` does not exist; create it"))
            }
            Some(CONSUMER_NOT_FOUND) => Failure::permanent(format!(
                "the stream `{stream}` has no consumer `{name}`; create it, or set `create`"
            )),
            _ => failure,
        })?;
        match consumer.check(connection, plan).await {
            Ok(()) => Ok(consumer),
            Err(problem) => Err(Failure::permanent(format!("the consumer `{name}` {problem}"))),
        }
    }

    pub(super) async fn find(connection: &Connection, plan: &Plan) -> Result<Self, Failure> {
        let method = format!("CONSUMER.INFO.{}.{}", plan.stream, plan.consumer);
        connection.call(&method, String::new()).await
    }

    async fn create(
        connection: &Connection,
        plan: &Plan,
        budget: Option<usize>,
    ) -> Result<Self, Failure> {
        let body = serde_json::json!({
            "stream_name": plan.stream,
            "config": {
                "durable_name": plan.consumer,
                "deliver_policy": "all",
                "ack_policy": "explicit",
                "ack_wait": plan.ack_wait.as_nanos() as u64,
                "max_ack_pending": plan.max_ack_pending(budget),
                "filter_subject": plan.filter_subject.as_deref().unwrap_or_default(),
            },
        });
        let method = format!("CONSUMER.DURABLE.CREATE.{}.{}", plan.stream, plan.consumer);
        connection.call(&method, body.to_string()).await
    }

    async fn check(&self, connection: &Connection, plan: &Plan) -> Result<(), String> {
        let (Config { deliver_subject, ack_policy, .. }, filters) = (&self.config, self.filters());
        if !deliver_subject.is_empty() {
            return Err("is a push consumer; use a pull consumer".into());
        }
        if ack_policy != "explicit" {
            return Err(format!(
                "has the `ack_policy` {ack_policy}, which loses unfinished messages; use explicit"
            ));
        }
        if let Some(wanted) = plan.filter_subject.as_ref().filter(|&wanted| filters != [wanted]) {
            return Err(format!(
                "has the filters {filters:?}, but `filter_subject` is `{wanted}`; change one of them"
            ));
        }
        let Some(target) = &plan.dead_letter_subject else { return Ok(()) };
        // Not every user may list streams, so only a clear answer counts.
        match connection.stream_of(target).await {
            Ok(None) => Err(format!(
                "has nowhere to put dead letters; add the `dead_letter_subject` `{target}` to a stream"
            )),
            Ok(Some(stream)) if stream == plan.stream && self.reads(target) => Err(format!(
                "would read its own dead letters; set another `dead_letter_subject` than `{target}`"
            )),
            _ => Ok(()),
        }
    }

    /// Its settings that can stall a pipeline with this `budget`, or repeat or drop work.
    pub(super) fn warnings(&self, plan: &Plan, budget: Option<usize>) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some((most, budget)) = limit(self.config.max_ack_pending).zip(budget)
            && most < budget as u64
        {
            warnings.push(format!(
                "`max_ack_pending` is {most}, so the pipeline cannot fill its budget of {budget}; raise it"
            ));
        }
        if self.ack_wait() < Duration::from_secs(1) {
            warnings.push(format!(
                "`ack_wait` or `backoff` is {:?}, so a short hiccup repeats work; raise it",
                self.ack_wait()
            ));
        }
        if let (Some(most), None) = (self.max_deliver(), &plan.dead_letter_subject) {
            warnings.push(format!(
                "`max_deliver` is {most}, after which a message is skipped; set `dead_letter_subject`"
            ));
        }
        if let Some(nanos) = limit(self.config.inactive_threshold) {
            warnings.push(format!(
                "`inactive_threshold` is {:?}, so a pause that long deletes its progress; remove it",
                Duration::from_nanos(nanos)
            ));
        }
        if self.config.headers_only {
            warnings.push("`headers_only` is set, so every body is empty".into());
        }
        warnings
    }

    /// Why it delivers nothing although messages wait, if that is so.
    pub(super) fn stall(&self) -> Option<Failure> {
        let most = limit(self.config.max_ack_pending)?;
        (self.num_pending > 0 && self.num_ack_pending >= most).then(|| {
            Failure::permanent(format!(
                "the consumer has reached its `max_ack_pending` of {most}, which also counts \
                 messages that wait for another try; raise it"
            ))
        })
    }

    fn filters(&self) -> Vec<&String> {
        let Config { filter_subject, filter_subjects, .. } = &self.config;
        filter_subjects.iter().chain([filter_subject]).filter(|it| !it.is_empty()).collect()
    }

    /// One filter that covers all of its own.
    pub(super) fn filter(&self) -> &str {
        if let [only] = self.filters()[..] { only } else { ">" }
    }

    pub(super) fn reads(&self, subject: &str) -> bool {
        let filters = self.filters();
        filters.is_empty() || filters.iter().any(|it| subject::matches(it, subject))
    }

    /// The sequence numbers among which are all messages that it has sent and that are not acked.
    pub(super) fn outstanding(&self) -> Range<u64> {
        let end = self.delivered.stream_seq.saturating_add(1);
        if self.num_ack_pending == 0 {
            end..end
        } else {
            self.ack_floor.stream_seq.saturating_add(1).min(end)..end
        }
    }

    pub(super) fn created(&self) -> &str {
        &self.created
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.num_pending > 0
    }

    /// The least time for which it waits for a sign of life.
    pub(super) fn ack_wait(&self) -> Duration {
        let least = self.config.backoff.iter().fold(self.config.ack_wait, |a, &b| a.min(b));
        Duration::from_nanos(least).max(Duration::from_millis(10))
    }

    /// The longest time after which it sends a message again.
    pub(super) fn longest_wait(&self) -> Duration {
        Duration::from_nanos(
            self.config.backoff.iter().fold(self.config.ack_wait, |a, &b| a.max(b)),
        )
    }

    pub(super) fn max_deliver(&self) -> Option<u64> {
        limit(self.config.max_deliver)
    }

    pub(super) fn max_batch(&self) -> Option<usize> {
        limit(self.config.max_batch).and_then(|it| it.try_into().ok())
    }

    pub(super) fn max_expires(&self) -> Option<Duration> {
        limit(self.config.max_expires).map(Duration::from_nanos)
    }
}
