//! The lines that are read and not finished, between the worker, the producer and their messages.

use super::Delivery;
use crate::offsets::Offsets;
use parking_lot::{Mutex, MutexGuard};
use stage_core::{AckError, Acknowledger, Backoff, async_trait};
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};
use tokio::{sync::Notify, time::Instant};

/// No more is read while this much is ready, or waits for a delay.
const READY_BYTES: usize = 128 << 10;
const DELAYED_BYTES: usize = 16 << 20;

/// How many lines may be read from the oldest unfinished one on.
const MOST_AHEAD: usize = 100_000;

/// How many finished ranges of a file a checkpoint has. The lines of any others come again.
const MOST_RANGES: usize = 1000;

/// A delay beyond this could overflow the clock.
const LONGEST_DELAY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A file's id, and the serial of a line in that.
type Token = (u64, u64);

#[derive(Default)]
pub(super) struct Backlog {
    files: BTreeMap<u64, Offsets<(Delivery, Instant)>>,
    ready: VecDeque<Token>,
    delayed: BTreeSet<(Instant, Token)>,
    ready_bytes: usize,
    delayed_bytes: usize,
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
        let is_due = self.next_due().is_some_and(|due| due <= now);
        let token = if is_due { self.delayed.pop_first()?.1 } else { self.ready.pop_front()? };
        let line = self.line(token)?.clone();
        *if is_due { &mut self.delayed_bytes } else { &mut self.ready_bytes } -= line.size();
        Some((line, token))
    }

    fn line(&mut self, (file, serial): Token) -> Option<&mut Delivery> {
        self.files.get_mut(&file)?.get_mut(serial).map(|it| &mut it.0)
    }

    fn finish(&mut self, (file, serial): Token) {
        self.files.get_mut(&file).and_then(|it| it.finish(serial));
    }

    fn release(&mut self, token: Token) {
        let Some(size) = self.line(token).map(|it| it.size()) else { return };
        self.ready.push_front(token);
        self.ready_bytes += size;
    }

    /// `due` is given how often the line has failed, this time included.
    fn requeue(&mut self, token: Token, due: impl FnOnce(u32) -> Instant) {
        let Some(line) = self.line(token) else { return };
        let (failures, size) = (line.receive_count(), line.size());
        *line = line.clone().with_receive_count(failures.saturating_add(1));
        self.delayed.insert((due(failures), token));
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
        let result = change(&mut backlog);
        let has_new_room = !before.0 && backlog.has_room();
        let has_news = before.1 && !backlog.ready.is_empty()
            || before.2 != backlog.next_due()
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

/// Settles lines in the backlog. The next checkpoint has that.
pub(super) struct Acks {
    pub(super) shared: Arc<Shared>,
    pub(super) requeue: Backoff,
}

#[async_trait]
impl Acknowledger for Acks {
    type Token = Token;

    async fn ack(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.shared.update(|backlog| tokens.into_iter().for_each(|it| backlog.finish(it)));
        Ok(())
    }

    async fn reject(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.ack(tokens).await
    }

    async fn requeue(&self, tokens: Vec<Token>, delay: Duration) -> Result<(), AckError> {
        let now = Instant::now();
        let grown = |failures| self.requeue.delay(failures).filter(|_| delay.is_zero());
        let due = |failures| now + grown(failures).unwrap_or(delay).min(LONGEST_DELAY);
        self.shared.update(|backlog| tokens.into_iter().for_each(|it| backlog.requeue(it, due)));
        Ok(())
    }

    async fn release(&self, tokens: Vec<Token>) -> Result<(), AckError> {
        self.shared.update(|backlog| tokens.into_iter().rev().for_each(|it| backlog.release(it)));
        Ok(())
    }

    fn restores_order(&self) -> bool {
        false
    }
}
