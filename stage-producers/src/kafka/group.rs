//! The thread that keeps the membership of the group. It polls whether there is demand or not.

use super::{
    Order,
    assignment::{Assigned, Assignment},
    commits::Commits,
    config::refusal,
    dead_letters::DeadLetters,
    partition::Limits,
    pauses,
    plan::Plan,
    status::{Errors, find_topics, log},
    upkeep::Upkeep,
};
use crate::broker::status::Status;
use rdkafka::{
    ClientContext, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer, ConsumerContext, RebalanceProtocol},
    error::KafkaError,
    types::RDKafkaRespErr,
};
use stage_core::{Failure, SettingError, StageContext};
use std::{
    sync::{Arc, OnceLock, Weak},
    thread,
    time::{Duration, Instant},
};
use tokio::sync::oneshot;
use tracing::dispatcher::{get_default, with_default};

/// How soon the thread notices a stop.
const POLL: Duration = Duration::from_millis(50);

const STATS_INTERVAL: Duration = Duration::from_millis(250);

/// What the client's callbacks and the threads share.
pub(super) struct Member {
    pub(super) plan: Plan,
    pub(super) assignment: Arc<Assignment>,
    pub(super) commits: Commits,
    pub(super) errors: Errors,
    pub(super) status: Status,
    context: StageContext,
    client: OnceLock<Weak<BaseConsumer<Self>>>,
}

/// The thread's ends of its channels to the producer.
pub(super) struct Signals {
    /// Told once the producer can be used.
    pub(super) started: oneshot::Sender<Option<Arc<DeadLetters>>>,
    /// The producer drops the receiver to stop the thread.
    pub(super) running: oneshot::Sender<()>,
}

impl ClientContext for Member {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, text: &str) {
        // Such as "orders [0]: offset reset .. to offset BEGINNING: .. Offset out of range".
        if facility == "OFFSET" && level as i32 <= RDKafkaLogLevel::Warning as i32 {
            self.errors
                .report(&format!("Kafka: records may have been deleted unread: {text}").into());
            for it in self.assignment.partitions().iter_mut() {
                it.is_reset |=
                    text.contains(&format!(" {} [{}]: offset reset", it.topic, it.number));
            }
        } else {
            log(level, facility, text);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.errors.note(&error, reason);
    }
}

impl ConsumerContext for Member {
    fn rebalance(
        &self,
        client: &BaseConsumer<Self>,
        event: RDKafkaRespErr,
        list: &mut TopicPartitionList,
    ) {
        let is_incremental = matches!(client.rebalance_protocol(), RebalanceProtocol::Cooperative);
        let is_assign = event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        let (stage, is_lost) = (self.context.name(), client.assignment_lost());
        let names = list
            .elements()
            .iter()
            .map(|it| format!("{}/{}", it.topic(), it.partition()))
            .collect::<Vec<_>>();
        if !names.is_empty() {
            let change = if is_assign {
                "assigned"
            } else if is_lost {
                "lost"
            } else {
                "revoked"
            };
            tracing::info!(stage, partitions = names.join(" "), "Kafka partitions are {change}");
        }
        let result = if is_assign {
            self.assign(list);
            if is_incremental { client.incremental_assign(list) } else { client.assign(list) }
        } else {
            let is_listed = |it: &Assigned| list.find_partition(&it.topic, it.number).is_some();
            self.revoke(client, self.plan.revoke_timeout, |it| !is_incremental || is_listed(it));
            if is_incremental { client.incremental_unassign(list) } else { client.unassign() }
        };
        if let Err(error) = result {
            self.errors.report(&format!("a Kafka rebalance has failed: {error}").into());
        }
        self.context.report_partitions(self.assignment.stats());
    }
}

impl Member {
    /// Each partition gets its queue before the client fetches from it.
    fn assign(&self, list: &mut TopicPartitionList) {
        let Some(client) = self.client.get().and_then(Weak::upgrade) else { return };
        for newcomer in self.commits.begin(&client, list) {
            let queue = client.split_partition_queue(&newcomer.topic, newcomer.number);
            // A pattern can match the dead-letter topic. Its queues are then never read.
            if let Some(queue) =
                queue.filter(|_| self.plan.dead_letter_topic.as_deref() != Some(&newcomer.topic))
            {
                self.assignment.add(newcomer, queue);
            }
        }
    }

    fn revoke(
        &self,
        client: &BaseConsumer<Self>,
        timeout: Duration,
        is_revoked: impl Fn(&Assigned) -> bool,
    ) {
        let is_lost = client.assignment_lost();
        if is_lost {
            self.errors
                .report(&"Kafka has dropped this member from its group, or is out of reach".into());
        }
        let timeout = if is_lost { Duration::ZERO } else { timeout };
        pauses::resume(client, &is_revoked);
        self.assignment.wind_down(is_revoked, timeout);
        if let Err(error) = self.commits.revoke(client, &self.assignment) {
            let stage = self.context.name();
            tracing::warn!(stage, %error, "the last commit has failed, so records will be repeated");
        }
    }
}

/// Runs on a thread of its own, as creating and closing the clients block too.
pub(super) fn run(
    plan: Plan,
    context: StageContext,
    assignment: Arc<Assignment>,
    Signals { started, running }: Signals,
) -> Result<(), Failure> {
    let status = Status::new(context.clone());
    let topic = plan.dead_letter_topic.clone();
    let dead_letters =
        topic.map(|topic| DeadLetters::new(&plan, topic, status.clone()).map(Arc::new));
    let dead_letters = dead_letters.transpose().map_err(Failure::permanent)?;
    let client = connect(plan, context, assignment, status, &running)?;
    let upkeep = Upkeep::start(client.clone())?;
    let (read_ahead, logs) =
        (client.context().assignment.read_ahead.clone(), get_default(Clone::clone));
    let reading = thread::Builder::new().name("stage-kafka-read".into());
    let reading = reading.spawn(move || with_default(&logs, || read_ahead.run()))?;
    let _ = started.send(dead_letters);
    let result = poll(&client, &running);
    client.context().assignment.read_ahead.stop();
    let _ = reading.join();
    upkeep.stop();
    // Only dead letters can be left. One that cannot be written must not cost the rest their commit.
    let member = client.context();
    let _ = member.commits.commit(&client, &member.assignment);
    member.revoke(&client, member.plan.revoke_timeout.min(member.plan.timeout / 2), |_| true);
    member.context.report_partitions(Vec::new());
    result
}

/// In a pipeline, a key has enough records out to fill batches and keep its handler fed. Those of
/// several keys that are stuck fit the pipeline's room for waiting.
fn limits(plan: &Plan, context: &StageContext) -> Limits {
    let per_key = context.budget_share().map(|_| 100 + 2 * context.batch_share().unwrap_or(0));
    if let Some(per_key) = per_key.filter(|_| plan.order != Order::None) {
        context.request_room_for_waiting((4 * per_key).max(1000));
    }
    Limits { ahead: plan.max_ahead, per_key: per_key.unwrap_or(usize::MAX) }
}

/// A refusal is an error. Brokers that are out of reach are not.
fn connect(
    plan: Plan,
    context: StageContext,
    assignment: Arc<Assignment>,
    status: Status,
    running: &oneshot::Sender<()>,
) -> Result<Arc<BaseConsumer<Member>>, Failure> {
    let config = plan.config.consumer(&plan.group);
    let commits = Commits::new(plan.start, limits(&plan, &context), plan.timeout);
    let (errors, client) = (Errors::new(status.clone(), &plan), OnceLock::new());
    let member = Member { plan, assignment, commits, errors, status, context, client };
    let client: BaseConsumer<Member> =
        config.create_with_context(member).map_err(|it| Failure::permanent(refusal(it)))?;
    let client = Arc::new(client);
    let Member { plan, commits, errors, client: own, .. } = &**client.context();
    own.get_or_init(|| Arc::downgrade(&client));

    // A request waits out its timeout whatever the cause, so the first ones are short.
    let (began, mut timeout) = (Instant::now(), POLL * 4);
    while !running.is_closed() {
        let found = find_topics(&client, plan, timeout.min(plan.timeout));
        while client.poll(POLL / 10).is_some() {}
        match found.map_err(|failure| (errors.outage(), failure)) {
            Ok(topics) => commits.set_topics_at_start(topics),
            Err((Some(refusal), _) | (_, refusal)) if refusal.is_permanent() => {
                return Err(refusal);
            }
            Err((None, _)) if began.elapsed() < plan.timeout => {
                timeout = (timeout * 2).min(plan.timeout.saturating_sub(began.elapsed()).max(POLL));
                continue;
            }
            Err((outage, failure)) => errors.report(&outage.unwrap_or(failure)),
        }
        break;
    }
    let topics = Vec::from_iter(plan.topics.iter().chain(&plan.pattern).map(String::as_str));
    client.subscribe(&topics).map_err(|error| {
        let setting = if plan.pattern.is_some() { "pattern" } else { "topics" };
        Failure::permanent(SettingError::new(setting, format!("is refused: {error}")))
    })?;
    Ok(client)
}

fn poll(client: &BaseConsumer<Member>, running: &oneshot::Sender<()>) -> Result<(), Failure> {
    let (member, mut reported) = (client.context(), Instant::now());
    while !running.is_closed() {
        // The client also tells the member of each error.
        if let Some(Ok(_)) = client.poll(POLL) {
            return Err("a Kafka record has bypassed the queue of its partition".into());
        }
        member.errors.fatal().map_or(Ok(()), Err)?;
        if reported.elapsed() >= STATS_INTERVAL {
            member.context.report_partitions(member.assignment.stats());
            pauses::review(client);
            reported = Instant::now();
        }
    }
    Ok(())
}
