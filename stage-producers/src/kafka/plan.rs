use super::{Options, Order, Start, config::Config};
use crate::broker::options::failure_policy;
use stage_core::{Action, FailurePolicy, SettingError};
use std::time::Duration;

pub(super) const NAMING: &str =
    "has a name that Kafka does not allow; use up to 249 letters, digits, `.`, `_` and `-`";

pub(super) fn is_legal(topic: &str) -> bool {
    let is_legal = |it: u8| it.is_ascii_alphanumeric() || b"._-".contains(&it);
    (1..250).contains(&topic.len()) && topic.bytes().all(is_legal)
}

pub(super) fn timeout(options: &Options) -> Result<Duration, SettingError> {
    let timeout = options.timeout.unwrap_or(Duration::from_secs(10));
    SettingError::check_duration("timeout", timeout)
        .map(|()| timeout.min(Duration::from_secs(3600)))
}

pub(super) fn policy(options: &Options) -> Result<FailurePolicy, SettingError> {
    let delays = (options.requeue_min, options.requeue_max);
    let limits = (options.max_failures, options.give_up_after);
    let policy = failure_policy(delays, limits, options.on_failure)?;
    Ok(policy.has_dead_letters(options.dead_letter_topic.is_some()))
}

/// Options that are checked, with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) config: Config,
    pub(super) group: String,
    pub(super) topics: Vec<String>,
    /// It begins with a `^`, by which librdkafka tells it from a name. It covers a whole name, as
    /// the new group protocol needs.
    pub(super) pattern: Option<String>,
    pub(super) start: Start,
    pub(super) order: Order,
    pub(super) timeout: Duration,
    pub(super) dead_letter_topic: Option<String>,
    pub(super) commit_interval: Duration,
    pub(super) revoke_timeout: Duration,
    pub(super) max_ahead: usize,
    pub(super) policy: FailurePolicy,
    pub(super) requeue_max: Duration,
    pub(super) on_success: Action,
}

impl Plan {
    pub(super) fn new(options: &Options) -> Result<Self, SettingError> {
        let second = Duration::from_secs(1);
        let unnamed = || SettingError::new("group", "is missing; name the consumer group");
        let config = Config::new(options)?;
        // The client is not polled meanwhile.
        let max_poll = config.property("max.poll.interval.ms").and_then(|it| it.parse().ok());
        let longest_revoke = Duration::from_millis(max_poll.unwrap_or(300_000)) / 2;
        let plan = Self {
            config,
            group: options.group.clone().filter(|it| !it.is_empty()).ok_or_else(unnamed)?,
            topics: options.topics.clone().unwrap_or_default(),
            pattern: options
                .pattern
                .as_ref()
                .map(|it| format!("^({}).*", it.trim_start_matches('^'))),
            start: options.start.unwrap_or(Start::Earliest),
            order: options.order.unwrap_or(Order::Key),
            timeout: timeout(options)?,
            dead_letter_topic: options.dead_letter_topic.clone(),
            commit_interval: options.commit_interval.unwrap_or(second),
            revoke_timeout: options.revoke_timeout.unwrap_or(longest_revoke.min(second * 10)),
            max_ahead: options.max_ahead.unwrap_or(100_000),
            policy: policy(options)?,
            requeue_max: options.requeue_max.unwrap_or(second * 60),
            on_success: options.on_success.unwrap_or(Action::Ack),
        };
        SettingError::check_duration("commit_interval", plan.commit_interval)?;
        SettingError::check_count("max_ahead", plan.max_ahead, 100_000_000)?;
        if plan.revoke_timeout > longest_revoke {
            let problem =
                "is over half of `max.poll.interval.ms`; lower it, or raise that property";
            return Err(SettingError::new("revoke_timeout", problem));
        }
        plan.check_topics(options.on_failure).map(|()| plan)
    }

    fn check_topics(&self, on_failure: Option<Action>) -> Result<(), SettingError> {
        let refuse = |setting, problem: &str| Err(SettingError::new(setting, problem));
        let rejects = |it| matches!(it, Action::Reject | Action::RequeueOnce);
        match (&self.pattern, &self.dead_letter_topic) {
            (None, _) if self.topics.is_empty() => {
                refuse("topics", "is missing; name the topics to read, or set `pattern`")
            }
            (Some(pattern), _) if pattern.contains('\0') => {
                refuse("pattern", "has a NUL; remove it")
            }
            _ if !self.topics.iter().all(|it| is_legal(it)) => refuse("topics", NAMING),
            (_, Some(topic)) if !is_legal(topic) => refuse("dead_letter_topic", NAMING),
            (_, Some(topic)) if self.topics.contains(topic) => {
                refuse("dead_letter_topic", "is one of the `topics`; name another")
            }
            (_, None) if rejects(self.on_success) || on_failure.is_some_and(rejects) => refuse(
                "dead_letter_topic",
                "is needed to reject records; set it, or skip failures with the action `Ack`",
            ),
            _ => Ok(()),
        }
    }
}
