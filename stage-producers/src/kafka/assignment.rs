use super::{
    Delivery, Order,
    group::Member,
    partition::{Next, Partition},
    reader::{ReadAhead, Reader},
};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rdkafka::consumer::base_consumer::PartitionQueue;
use stage_core::{FetchMark, Lease, PartitionStats};
use std::{hash::BuildHasher, sync::Arc, time::Duration};
use tokio::{sync::Notify, time::Instant};

/// A token is the id of a partition's assignment, above this many bits of a record's serial.
const SERIAL_BITS: u32 = 40;
const SERIAL_MASK: u64 = (1 << SERIAL_BITS) - 1;

/// How many records are read from one partition in a row. Neighbours lie together in memory.
const TURN: usize = 256;

/// A partition with too many records waiting counts as blocked once its prefix has stood this long.
const BLOCKED_AFTER: Duration = Duration::from_secs(10);

/// The partitions that this member has.
pub(super) struct Assignment {
    state: Mutex<State>,
    order: Order,
    /// Notified when there may be more to emit.
    changed: Arc<Notify>,
    /// Notified when a partition that is being revoked has nothing left to wait for.
    settled: Condvar,
    pub(super) read_ahead: Arc<ReadAhead>,
}

#[derive(Default)]
struct State {
    /// In the order of their ids.
    partitions: Vec<Assigned>,
    last_id: u32,
    /// Whose turn it is to be read, and for how many more records.
    turn: usize,
    turn_left: usize,
    hasher: foldhash::fast::RandomState,
}

/// One partition, from when it is assigned until it is revoked. If it comes back, it is another.
pub(super) struct Assigned {
    pub(super) id: u32,
    pub(super) topic: Arc<str>,
    pub(super) number: i32,
    pub(super) partition: Partition,
    /// False until a commit or the client has told where reading begins.
    pub(super) has_offset: bool,
    /// The offset and the metadata that the group is known to have.
    pub(super) committed: Option<(u64, String)>,
    /// The partition's end, when it was last asked for.
    pub(super) end: Option<u64>,
    /// How often the log was found to be cut back.
    pub(super) rewinds: u32,
    pub(super) has_read: bool,
    /// The client has found its offset out of range, and has gone to the oldest record.
    pub(super) is_reset: bool,
    /// The client does not fetch it.
    pub(super) is_paused: bool,
    pub(super) reader: Reader,
    changed: Arc<Notify>,
    lease: Lease,
    /// The end of the prefix, and since when that has been so.
    stood: (u64, Instant),
}

/// Where a partition that is being assigned begins.
pub(super) struct Newcomer {
    pub(super) topic: Arc<str>,
    pub(super) number: i32,
    pub(super) partition: Partition,
    pub(super) has_offset: bool,
    pub(super) committed: Option<(u64, String)>,
}

/// What a message is made of.
pub(super) struct Emitted<'a> {
    pub(super) delivery: Delivery,
    pub(super) token: u64,
    pub(super) key: Option<u64>,
    pub(super) lease: &'a Lease,
    pub(super) mark: FetchMark,
}

impl Assignment {
    pub(super) fn new(order: Order) -> Self {
        let (state, changed, settled, read_ahead) = Default::default();
        Self { state, order, changed, settled, read_ahead }
    }

    pub(super) fn add(&self, newcomer: Newcomer, queue: PartitionQueue<Member>) {
        let Newcomer { topic, number, partition, has_offset, committed } = newcomer;
        let (changed, read_ahead) = (self.changed.clone(), self.read_ahead.clone());
        let reader = Reader::new((topic.clone(), number), queue, changed, read_ahead);
        let (stood, mut state) = ((partition.prefix_end(), Instant::now()), self.state.lock());
        let id = (state.last_id + 1) % (1 << (u64::BITS - SERIAL_BITS));
        let (end, rewinds, has_read, is_reset, is_paused, lease) = Default::default();
        let place = state.partitions.partition_point(|it| it.id < id);
        state.partitions.insert(
            place,
            Assigned {
                id,
                topic,
                number,
                partition,
                has_offset,
                committed,
                end,
                rewinds,
                has_read,
                is_reset,
                is_paused,
                reader,
                changed: self.changed.clone(),
                lease,
                stood,
            },
        );
        state.last_id = id;
        self.changed.notify_one();
    }

    /// Has no more records of these partitions start, and waits for those that have.
    pub(super) fn wind_down(&self, is_revoked: impl Fn(&Assigned) -> bool, timeout: Duration) {
        let mut state = self.state.lock();
        state.partitions.iter().filter(|it| is_revoked(it)).for_each(|it| it.lease.mark_lapsed());
        let is_busy = |state: &mut State| {
            state.partitions.iter().any(|it| it.lease.is_lost() && it.partition.is_busy())
        };
        self.settled.wait_while_for(&mut state, is_busy, timeout);
    }

    /// Forgets the partitions that are wound down. Whatever is settled after this is ignored.
    pub(super) fn remove_wound_down(&self) {
        let gone =
            Vec::from_iter(self.state.lock().partitions.extract_if(.., |it| it.lease.is_lost()));
        gone.iter().for_each(|it| it.lease.mark_lost());
    }

    pub(super) fn partitions(&self) -> impl std::ops::DerefMut<Target = Vec<Assigned>> {
        MutexGuard::map(self.state.lock(), |state| &mut state.partitions)
    }

    /// Waits until there may be more to emit. Cancelling it loses nothing.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(super) fn notify_changed(&self) {
        self.changed.notify_one();
    }

    /// Emits up to `most` records, from each partition in turn. If there are none, gives the time
    /// at which the next delay ends.
    pub(super) fn take(
        &self,
        most: usize,
        mut emit: impl FnMut(Emitted<'_>),
    ) -> Result<(), Option<Instant>> {
        let State { partitions, turn, turn_left, hasher, .. } = &mut *self.state.lock();
        let (now, mark, count) = (Instant::now(), FetchMark::now(), partitions.len());
        // In the order of partitions, more of one would only wait for each other.
        let share = if self.order == Order::Partition { most.div_ceil(count.max(1)) } else { TURN };
        let (mut left, mut idle) = (most, 0);
        while left > 0 && idle < count {
            if *turn_left == 0 || *turn >= count {
                (*turn, *turn_left) = ((*turn + 1) % count, share);
            }
            let assigned = &mut partitions[*turn];
            let Some(Next { serial, key, delivery }) = assigned.next(self.order, hasher, now)
            else {
                (*turn_left, idle) = (0, idle + 1);
                continue;
            };
            let token = u64::from(assigned.id) << SERIAL_BITS | serial & SERIAL_MASK;
            emit(Emitted { delivery, token, key, lease: &assigned.lease, mark });
            (left, *turn_left, idle) = (left - 1, *turn_left - 1, 0);
        }
        let live = partitions.iter().filter(|it| !it.lease.is_lost());
        if left < most { Ok(()) } else { Err(live.filter_map(|it| it.partition.next_due()).min()) }
    }

    /// Calls `settle` with the partition and the serial of each token that is still assigned.
    pub(super) fn settle<T>(
        &self,
        tokens: impl IntoIterator<Item = (u64, T)>,
        mut settle: impl FnMut(&mut Partition, u64, T),
    ) {
        let partitions = &mut self.state.lock().partitions;
        let (mut may_emit, mut is_wound_down) = (false, false);
        for (token, extra) in tokens {
            let Some((assigned, serial)) = locate(partitions, token) else { continue };
            let Assigned { partition, lease, .. } = assigned;
            let could_read = partition.may_read();
            settle(partition, serial, extra);
            may_emit |= !could_read || partition.has_waiting();
            is_wound_down |= !partition.is_busy() && lease.is_lost();
        }
        if may_emit {
            self.changed.notify_one();
        }
        if is_wound_down {
            self.settled.notify_all();
        }
    }

    /// The record of a token, while it is assigned and unfinished.
    pub(super) fn record(&self, token: u64) -> Option<Delivery> {
        let mut partitions = self.partitions();
        let (assigned, serial) = locate(&mut partitions, token)?;
        assigned.partition.record(serial)
    }

    pub(super) fn is_assigned(&self, token: u64) -> bool {
        self.partitions().iter().any(|it| u64::from(it.id) == token >> SERIAL_BITS)
    }

    pub(super) fn stats(&self) -> Vec<PartitionStats> {
        let now = Instant::now();
        let mut stats = Vec::from_iter(self.partitions().iter_mut().map(|it| it.stats(now)));
        stats.sort_by(|a, b| (&a.topic, a.partition).cmp(&(&b.topic, b.partition)));
        stats
    }
}

/// The partition and the serial that a token stands for, if that is still assigned.
#[inline]
fn locate(partitions: &mut [Assigned], token: u64) -> Option<(&mut Assigned, u64)> {
    let id = (token >> SERIAL_BITS) as u32;
    let assigned = &mut partitions[partitions.binary_search_by_key(&id, |it| it.id).ok()?];
    let first = assigned.partition.first_serial();
    Some((assigned, first + (token.wrapping_sub(first) & SERIAL_MASK)))
}

impl Assigned {
    #[inline]
    fn next(&mut self, order: Order, hasher: &impl BuildHasher, now: Instant) -> Option<Next> {
        if self.lease.is_lost() {
            return None;
        }
        if self.partition.has_waiting()
            && let Some(next) = self.partition.take(now)
        {
            return Some(next);
        }
        // Records that are finished already must not keep the thread for long.
        for _ in 0..crate::MAX_PER_CALL {
            if !self.partition.may_read() {
                return None;
            }
            let delivery = self.reader.next()?;
            let key = match order {
                Order::Key => delivery.key().map(|key| hasher.hash_one((self.id, key))),
                Order::Partition => Some(hasher.hash_one(self.id)),
                Order::None => None,
            };
            self.rewinds += u32::from((delivery.offset() as u64) < self.partition.next_offset());
            (self.has_offset, self.has_read) = (true, true);
            if let Some(next) = self.partition.add(delivery, key, now) {
                return Some(next);
            }
        }
        self.changed.notify_one();
        None
    }

    /// For how long the end of the prefix has not been seen to move.
    fn standstill(&mut self, now: Instant) -> Duration {
        if self.stood.0 != self.partition.prefix_end() {
            self.stood = (self.partition.prefix_end(), now);
        }
        now - self.stood.1
    }

    pub(super) fn is_stuck_for(&mut self, time: Duration) -> bool {
        !self.partition.may_read() && self.standstill(Instant::now()) >= time
    }

    fn stats(&mut self, now: Instant) -> PartitionStats {
        let standstill = self.standstill(now);
        let (partition, offset) = (&self.partition, self.partition.prefix_end());
        let mut stats = PartitionStats::default();
        (stats.topic, stats.partition) = (self.topic.to_string(), self.number);
        stats.offset = self.has_offset.then_some(offset as i64);
        let end = self.end.filter(|_| self.has_offset).map(|end| end.max(partition.next_offset()));
        stats.lag = end.map(|end| end.saturating_sub(offset));
        stats.oldest_unsettled = partition.oldest_read_at().map(|at| now - at);
        stats.blocked = partition.is_too_far_ahead() && !standstill.is_zero()
            || !partition.may_read() && standstill >= BLOCKED_AFTER;
        stats
    }
}
