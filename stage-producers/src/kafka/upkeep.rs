//! The thread for requests that can take long, which must not hold up a rebalance.

use super::{
    assignment::Assigned,
    commits::{absolute, ends},
    group::Member,
};
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
};
use stage_core::Failure;
use std::{
    io,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

/// How often the lag and the status are looked at.
const INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Upkeep {
    running: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Upkeep {
    pub(super) fn start(client: Arc<BaseConsumer<Member>>) -> io::Result<Self> {
        let (running, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("stage-kafka-upkeep".into());
        Ok(Self { running, thread: thread.spawn(move || run(&client, &stopped))? })
    }

    /// Waits for the request that is under way.
    pub(super) fn stop(self) {
        drop(self.running);
        let _ = self.thread.join();
    }
}

fn run(client: &BaseConsumer<Member>, stopped: &mpsc::Receiver<()>) {
    let Member { plan, assignment, commits, errors, status, .. } = &**client.context();
    let (mut committed, mut looked) = (Instant::now(), Instant::now());
    loop {
        let left = |interval: Duration, since: Instant| interval.saturating_sub(since.elapsed());
        let wait = left(plan.commit_interval, committed).min(left(INTERVAL, looked));
        if stopped.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) {
            return;
        }
        pass_gaps(client);
        if left(plan.commit_interval, committed).is_zero() {
            let failure = commits.commit(client, assignment).err();
            let failure = failure.map(|error| Failure::permanent(format!("Kafka: {error}")));
            status.note("commit", failure.as_ref());
            committed = Instant::now();
        }
        if left(INTERVAL, looked).is_zero() {
            follow_resets(client);
            find_ends(client);
            errors.review(client, plan);
            looked = Instant::now();
        }
    }
}

/// The client passes over the markers of transactions, so its position can be past the last record.
pub(super) fn pass_gaps(client: &BaseConsumer<Member>) {
    let assignment = &client.context().assignment;
    let before = Vec::from_iter(assignment.partitions().iter().map(|it| (it.id, it.rewinds)));
    let Ok(positions) = client.position() else { return };
    // A position is past every record that has left the client, also those not yet taken.
    for it in assignment
        .partitions()
        .iter_mut()
        .filter(|it| before.binary_search(&(it.id, it.rewinds)).is_ok() && it.reader.is_caught_up())
    {
        if let Some(position) =
            positions.find_partition(&it.topic, it.number).and_then(|it| absolute(&it))
        {
            it.partition.advance(position);
            it.has_offset = true;
        }
    }
}

/// The first record after a reset shows where it has led. But none may come, or be wanted, for long.
/// A commit beyond the end would then skip records once the log has grown past it.
fn follow_resets(client: &BaseConsumer<Member>) {
    let is_due = |it: &Assigned| it.is_reset && (!it.has_read || it.reader.is_drained());
    let (assignment, mut list) = (&client.context().assignment, TopicPartitionList::new());
    for it in assignment.partitions().iter().filter(|it| is_due(it)) {
        let _ = list.add_partition_offset(&it.topic, it.number, Offset::Beginning);
    }
    let starts = (list.count() > 0).then(|| client.offsets_for_times(list, INTERVAL));
    let Some(Ok(starts)) = starts else { return };
    for it in assignment.partitions().iter_mut().filter(|it| is_due(it)) {
        let start = starts.find_partition(&it.topic, it.number).and_then(|it| absolute(&it));
        let Some(start) = start else { continue };
        if !it.has_read && start < it.partition.next_offset() {
            it.partition.rewind(start);
        }
        it.partition.advance(start);
        it.is_reset = false;
    }
}

/// A partition that is read to its known end, and has brought nothing since, needs no request.
fn find_ends(client: &BaseConsumer<Member>) {
    let (assignment, mut list) = (&client.context().assignment, TopicPartitionList::new());
    for it in assignment.partitions().iter() {
        let is_at_end =
            it.end.is_some_and(|end| !it.has_offset || end == it.partition.next_offset());
        if it.is_paused || !(is_at_end && it.reader.is_drained()) {
            list.add_partition(&it.topic, it.number);
        }
    }
    let Some(Ok(ends)) = (list.count() > 0).then(|| ends(client, list, INTERVAL)) else { return };
    for it in assignment.partitions().iter_mut() {
        it.end = ends.find_partition(&it.topic, it.number).and_then(|it| absolute(&it)).or(it.end);
    }
}
