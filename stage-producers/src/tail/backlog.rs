//! The lines that are read and not finished, between the worker, the producer and their messages.

use super::Delivery;
use crate::{offsets::Offsets, retry_lead::RetryLead};
use parking_lot::{Mutex, MutexGuard};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use tokio::{sync::Notify, time::Instant};

/// No more is read while this much is ready, or waits for a delay.
const READY_BYTES: usize = 128 << 10;
const DELAYED_BYTES: usize = 16 << 20;

/// How many lines may be read from the oldest unfinished one on.
const MOST_AHEAD: usize = 100_000;

/// How many finished ranges of a file a checkpoint has. The lines of any others come again.
const MOST_RANGES: usize = 1000;

/// A file's id, and the serial of a line in that.
pub(super) type Token = (u64, u64);

#[derive(Default)]
pub(super) struct Backlog {
    files: BTreeMap<u64, Offsets<(Delivery, Instant)>>,
    ready: VecDeque<Token>,
    delayed: BTreeSet<(Instant, Token)>,
    ready_bytes: usize,
    delayed_bytes: usize,
    retry_lead: RetryLead,
    /// No more lines will be added.
    is_complete: bool,
}

impl Backlog {
    pub(super) fn resume(&mut self, file: u64, offset: u64, finished: &[(u64, u64)]) {
        let finished = finished.iter().map(|&(start, end)| start..end).collect();
        self.files.insert(file, Offsets::new(offset, finished));
    }

    /// Adds lines of a file, the last of which reaches up to `end`.
    pub(super) fn add(&mut self, file: u64, lines: Vec<Delivery>, end: u64, now: Instant) {
        let offsets = self.files.entry(file).or_insert_with(|| Offsets::new(0, Vec::new()));
        for line in lines {
            let size = line.size();
            if let Some(serial) = offsets.add(line.offset(), || (line, now)) {
                self.ready.push_back((file, serial));
                self.ready_bytes += size;
            }
        }
        offsets.advance(end);
    }

    pub(super) fn complete(&mut self) {
        self.is_complete = true;
    }

    /// Forgets the files that are not wanted, once their lines are finished.
    pub(super) fn retain(&mut self, is_wanted: impl Fn(u64) -> bool) {
        self.files.retain(|&file, offsets| is_wanted(file) || offsets.distance() > 0);
    }

    /// Whether reading waits for a line to finish, and not just for demand.
    pub(super) fn is_blocked(&self) -> bool {
        self.delayed_bytes >= DELAYED_BYTES
            || self.files.values().map(Offsets::distance).sum::<usize>() >= MOST_AHEAD
    }

    pub(super) fn has_room(&self) -> bool {
        self.ready_bytes < READY_BYTES && !self.is_blocked()
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_complete && self.files.values().all(|it| it.distance() == 0)
    }

    /// Whether no new line can be emitted, at least until one that was emitted is finished.
    pub(super) fn is_exhausted(&self) -> bool {
        self.ready.is_empty() && (self.is_complete || self.is_blocked())
    }

    /// The oldest unfinished line of a file, and when it was read.
    pub(super) fn oldest(&self, file: u64) -> Option<&(Delivery, Instant)> {
        self.files.get(&file)?.oldest()
    }

    pub(super) fn oldest_of_all(&self) -> Option<&(Delivery, Instant)> {
        self.files.values().filter_map(Offsets::oldest).min_by_key(|it| it.1)
    }

    pub(super) fn finished_beyond(&self, file: u64) -> Vec<(u64, u64)> {
        let ranges = self.files.get(&file).into_iter().flat_map(Offsets::finished_beyond);
        ranges.take(MOST_RANGES).map(|it| (it.start, it.end)).collect()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first().map(|it| it.0)
    }

    /// The next line to emit.
    pub(super) fn take(&mut self, now: Instant) -> Option<(Delivery, Token)> {
        let is_due = self.next_due().is_some_and(|due| due <= now)
            && (self.ready.is_empty() || self.retry_lead.allowed() > 0);
        let token = if is_due { self.delayed.pop_first()?.1 } else { self.ready.pop_front()? };
        let line = self.line(token)?.clone();
        match is_due {
            true => self.retry_lead.count_retries(1),
            false => self.retry_lead.count_new(1),
        }
        *if is_due { &mut self.delayed_bytes } else { &mut self.ready_bytes } -= line.size();
        Some((line, token))
    }

    fn line(&mut self, (file, serial): Token) -> Option<&mut Delivery> {
        self.files.get_mut(&file)?.get_mut(serial).map(|it| &mut it.0)
    }

    pub(super) fn finish(&mut self, (file, serial): Token) {
        self.files.get_mut(&file).and_then(|it| it.finish(serial));
    }

    pub(super) fn release(&mut self, token: Token) {
        let Some(size) = self.line(token).map(|it| it.size()) else { return };
        self.ready.push_front(token);
        self.ready_bytes += size;
    }

    pub(super) fn requeue(&mut self, token: Token, due: Instant) {
        let Some(line) = self.line(token) else { return };
        let (failures, size) = (line.receive_count(), line.size());
        *line = line.clone().with_receive_count(failures.saturating_add(1));
        self.delayed.insert((due, token));
        self.delayed_bytes += size;
    }
}

/// A backlog, and the signals of those who wait for it.
#[derive(Default)]
pub(super) struct Shared {
    backlog: Mutex<Backlog>,
    /// There may be more to emit, or nothing ever again.
    pub(super) changed: Notify,
    /// There is room for more lines.
    pub(super) room: Notify,
}

impl Shared {
    pub(super) fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock()
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Backlog) -> T) -> T {
        let mut backlog = self.lock();
        let before = (backlog.has_room(), backlog.ready.is_empty(), backlog.next_due());
        let was_exhausted = backlog.is_exhausted();
        let result = change(&mut backlog);
        let has_new_room = !before.0 && backlog.has_room();
        let has_news = before.1 && !backlog.ready.is_empty()
            || before.2 != backlog.next_due()
            || was_exhausted != backlog.is_exhausted()
            || backlog.is_done();
        drop(backlog);
        if has_new_room {
            self.room.notify_one();
        }
        if has_news {
            self.changed.notify_one();
        }
        result
    }
}
