//! Pauses the fetching of a partition that is stuck, which empties its queue in the client.
//!
//! A record in that queue keeps the whole response that brought it in memory, with the records of
//! other partitions. So the client's own limit on the queue does not bound a stuck partition.
//!
//! Only the thread that rebalances may call these, as a pause would outlast its assignment.

use super::{assignment::Assigned, group::Member};
use rdkafka::{
    TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
};
use std::time::Duration;

/// What a pause drops is fetched again, so a partition that is only slow is not paused.
const PAUSE_AFTER: Duration = Duration::from_secs(2);

fn list_of(assigned: &Assigned) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    list.add_partition(&assigned.topic, assigned.number);
    list
}

/// Pauses each partition that is stuck, and resumes each that needs more records.
pub(super) fn review(client: &BaseConsumer<Member>) {
    resume(client, |it| it.partition.may_read() && it.reader.is_caught_up());
    let mut stuck = Vec::new();
    for it in client.context().assignment.partitions().iter_mut() {
        if !it.is_paused && it.is_stuck_for(PAUSE_AFTER) {
            it.is_paused = true;
            stuck.push((list_of(it), it.reader.queue_lock()));
        }
    }
    for (list, queue) in stuck {
        // The client will go on after the last record that it has handed out.
        let _ = queue.with(|| client.pause(&list));
    }
}

pub(super) fn resume(client: &BaseConsumer<Member>, is_due: impl Fn(&Assigned) -> bool) {
    let (assignment, mut due) = (&client.context().assignment, Vec::new());
    for it in assignment.partitions().iter_mut().filter(|it| it.is_paused && is_due(it)) {
        it.is_paused = false;
        due.push(list_of(it));
    }
    for list in due {
        let _ = client.resume(&list);
        assignment.notify_changed();
    }
}
