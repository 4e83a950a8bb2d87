//! The group's offsets: where a partition begins, and what is committed.

use super::{
    Start,
    assignment::{Assignment, Newcomer},
    group::Member,
    metadata,
    partition::{Limits, Partition},
};
use parking_lot::Mutex;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
    topic_partition_list::TopicPartitionListElem,
};
use std::{
    collections::{BTreeSet, HashSet},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::OnceLock,
    thread,
    time::{Duration, Instant},
};

/// A last commit is tried again, as another member's rebalance refuses it only for a moment.
const TRIES_IN_REBALANCE: u32 = 10;
const BETWEEN_TRIES: Duration = Duration::from_millis(100);

type Client = BaseConsumer<Member>;

pub(super) struct Commits {
    /// Locked through each commit and each revoke, so that no commit lands after its assignment.
    state: Mutex<State>,
    start: Start,
    limits: Limits,
    timeout: Duration,
    /// The topics that there were when the producer started.
    topics_at_start: OnceLock<HashSet<String>>,
}

#[derive(Default)]
struct State {
    /// Until then, another member may overwrite a commit with the ends that it has found.
    unsure_until: Option<Instant>,
    metadata_is_refused: bool,
}

pub(super) fn absolute(element: &TopicPartitionListElem<'_>) -> Option<u64> {
    match element.offset() {
        Offset::Offset(offset) if element.error().is_ok() => offset.try_into().ok(),
        _ => None,
    }
}

/// The end of each of these partitions, as far as it may be read.
pub(super) fn ends(
    client: &Client,
    mut partitions: TopicPartitionList,
    timeout: Duration,
) -> KafkaResult<TopicPartitionList> {
    partitions.set_all_offsets(Offset::End)?;
    client.offsets_for_times(partitions, timeout)
}

impl Commits {
    pub(super) fn new(start: Start, limits: Limits, timeout: Duration) -> Self {
        Self { state: Mutex::default(), start, limits, timeout, topics_at_start: OnceLock::new() }
    }

    pub(super) fn set_topics_at_start(&self, topics: HashSet<String>) {
        let _ = self.topics_at_start.set(topics);
    }

    /// Finds where these partitions begin, and sets their offsets to that.
    ///
    /// If the brokers do not tell, the client asks again by itself. That can repeat records, and
    /// loses none.
    pub(super) fn begin(
        &self,
        client: &Client,
        partitions: &mut TopicPartitionList,
    ) -> Vec<Newcomer> {
        let committed = (partitions.count() > 0).then(|| {
            let committed = client.committed_offsets(partitions.clone(), self.timeout)?;
            self.begin_new_topics(client, &committed).map(|ends| (committed, ends))
        });
        let committed = committed.transpose().unwrap_or_else(|error| {
            tracing::warn!(%error, "the group's offsets could not be read, so records may be repeated");
            None
        });
        let (committed, ends) = committed.unzip();
        let begin = |mut element: TopicPartitionListElem<'_>| {
            let (topic, number) = (element.topic(), element.partition());
            let found = committed.as_ref().and_then(|list| list.find_partition(topic, number));
            let committed = found.and_then(|it| {
                // rdkafka panics on metadata that is not UTF-8.
                let text = catch_unwind(AssertUnwindSafe(|| it.metadata().to_owned()));
                Some((absolute(&it)?, text.unwrap_or_default()))
            });
            let end = || absolute(&ends.as_ref()?.find_partition(topic, number)?);
            let offset = committed.as_ref().map(|it| it.0).or_else(end);
            let finished = committed.as_ref().and_then(|it| metadata::decode(it.0, &it.1));
            let partition =
                Partition::new(offset.unwrap_or(0), finished.unwrap_or_default(), self.limits);
            let newcomer = Newcomer {
                topic: topic.into(),
                number,
                partition,
                has_offset: offset.is_some(),
                committed,
            };
            let _ =
                element.set_offset(offset.map_or(Offset::Stored, |it| Offset::Offset(it as i64)));
            newcomer
        };
        partitions.elements().into_iter().map(begin).collect()
    }

    /// With `Start::Latest`, gives the ends of each topic in which the group has no commit at all.
    ///
    /// They are committed for all its partitions at once. One with no commit is then known to be new.
    fn begin_new_topics(
        &self,
        client: &Client,
        committed: &TopicPartitionList,
    ) -> KafkaResult<TopicPartitionList> {
        let (elements, mut first) = (committed.elements(), TopicPartitionList::new());
        let unread =
            elements.iter().filter(|it| self.start == Start::Latest && absolute(it).is_none());
        let unread = BTreeSet::from_iter(unread.map(|it| it.topic()));
        // If the brokers were away at the start, this is the first that is heard of the topics.
        let at_start =
            self.topics_at_start.get_or_init(|| unread.iter().map(|&it| it.into()).collect());
        for &topic in unread.iter().filter(|&&it| at_start.contains(it)) {
            let mut all = TopicPartitionList::new();
            for metadata in client.fetch_metadata(Some(topic), self.timeout)?.topics() {
                metadata.partitions().iter().for_each(|it| _ = all.add_partition(topic, it.id()));
            }
            let others = client.committed_offsets(all.clone(), self.timeout)?;
            if others.elements().iter().all(|it| absolute(it).is_none()) {
                tracing::warn!(
                    topic,
                    "the group has no offsets in this topic, and begins at its end"
                );
                for end in ends(client, all, self.timeout)?
                    .elements()
                    .iter()
                    .filter(|it| absolute(it).is_some())
                {
                    first.add_partition_offset(topic, end.partition(), end.offset())?;
                }
            }
        }
        if first.count() > 0 {
            self.state.lock().unsure_until = Some(Instant::now() + self.timeout * 4);
            if let Err(error) = client.commit(&first, CommitMode::Sync) {
                tracing::warn!(%error, "the ends were not committed, so another member may read old records");
            }
        }
        Ok(first)
    }

    /// Commits whatever has changed. A rebalance that gets in the way is no error.
    pub(super) fn commit(&self, client: &Client, assignment: &Assignment) -> KafkaResult<()> {
        match self.state.lock().commit(client, assignment) {
            Err(KafkaError::ConsumerCommit(
                Code::RebalanceInProgress
                | Code::IllegalGeneration
                | Code::UnknownMemberId
                | Code::StaleMemberEpoch
                | Code::AssignmentLost,
            )) => Ok(()),
            result => result,
        }
    }

    /// Commits for the last time what is wound down, unless that is lost, and removes it.
    pub(super) fn revoke(&self, client: &Client, assignment: &Assignment) -> KafkaResult<()> {
        let mut state = self.state.lock();
        let mut result = state.commit(client, assignment);
        for _ in 0..TRIES_IN_REBALANCE {
            let Err(KafkaError::ConsumerCommit(Code::RebalanceInProgress | Code::StaleMemberEpoch)) =
                result
            else {
                break;
            };
            thread::sleep(BETWEEN_TRIES);
            result = state.commit(client, assignment);
        }
        assignment.remove_wound_down();
        result
    }
}

impl State {
    fn commit(&mut self, client: &Client, assignment: &Assignment) -> KafkaResult<()> {
        if client.assignment_lost() {
            return Ok(());
        }
        let is_unsure = self.unsure_until.is_some_and(|until| Instant::now() < until);
        let (mut list, mut changed) = (TopicPartitionList::new(), Vec::new());
        for it in assignment.partitions().iter().filter(|it| it.has_offset) {
            let offset = it.partition.prefix_end();
            let finished =
                if self.metadata_is_refused { Vec::new() } else { it.partition.finished_beyond() };
            let commit = Some((offset, metadata::encode(offset, &finished)));
            if let Some((_, text)) = commit.as_ref().filter(|_| is_unsure || commit != it.committed)
            {
                let mut element = list.add_partition(&it.topic, it.number);
                element.set_offset(Offset::Offset(offset as i64))?;
                if !text.is_empty() {
                    element.set_metadata(text);
                }
                changed.push((it.id, commit));
            }
        }
        if changed.is_empty() {
            return Ok(());
        }
        match client.commit(&list, CommitMode::Sync) {
            Err(KafkaError::ConsumerCommit(Code::OffsetMetadataTooLarge))
                if !self.metadata_is_refused =>
            {
                tracing::warn!(
                    "the broker refuses a commit's metadata, so a restart repeats more records"
                );
                self.metadata_is_refused = true;
                return self.commit(client, assignment);
            }
            result => result?,
        }
        let mut partitions = assignment.partitions();
        for (id, commit) in changed {
            if let Ok(index) = partitions.binary_search_by_key(&id, |it| it.id) {
                partitions[index].committed = commit;
            }
        }
        Ok(())
    }
}
