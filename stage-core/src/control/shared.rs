use super::{Notice, PartitionStats, Share, StageStats, Status, notices::Notices};
use crate::{Failure, log_limit::LogLimit, waker::remember};
use parking_lot::Mutex;
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    },
    task::Waker,
    time::Duration,
};
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

/// The requests to a stage, and its status.
pub(crate) struct Control {
    pub(crate) name: Arc<str>,
    pub(crate) share: Share,
    /// There is something for the task to do besides events.
    attention: AtomicBool,
    stopping: AtomicBool,
    aborted: AtomicBool,
    cut_off: AtomicBool,
    timer_changed: AtomicBool,
    pub(crate) unreachable: AtomicBool,
    pub(crate) paused: AtomicBool,
    pub(crate) received: AtomicU64,
    discarded: AtomicU64,
    lost_leases: AtomicU64,
    /// In nanoseconds, or 0 if it was never set.
    fetch_time: AtomicU64,
    pub(crate) allows_prefetch: AtomicBool,
    pub(crate) room_for_waiting: AtomicUsize,
    pub(crate) waiting_share: watch::Sender<usize>,
    message_size: AtomicUsize,
    exhausted: AtomicBool,
    /// Woken when the status, the partitions or `exhausted` change.
    watchers: Mutex<Vec<Waker>>,
    pub(crate) requests: Mutex<Requests>,
    /// Wakes callbacks and helper tasks that wait in `wait_until`.
    changed: Notify,
    stats: Mutex<StageStats>,
    log: LogLimit,
    /// These follow an error. With limits of their own, they leave `log` to the errors.
    recovery_log: LogLimit,
    restart_log: LogLimit,
    terminate_log: LogLimit,
}

#[derive(Default)]
pub(crate) struct Requests {
    pub(crate) notices: Notices,
    pub(crate) timer: Option<Instant>,
    pub(crate) fault: Option<Failure>,
    task: Option<Waker>,
}

impl Control {
    pub(crate) fn new(name: &str, share: Share) -> Self {
        Self {
            name: name.into(),
            share,
            attention: false.into(),
            stopping: false.into(),
            aborted: false.into(),
            cut_off: false.into(),
            timer_changed: false.into(),
            unreachable: false.into(),
            paused: false.into(),
            received: 0.into(),
            discarded: 0.into(),
            lost_leases: 0.into(),
            fetch_time: 0.into(),
            allows_prefetch: false.into(),
            room_for_waiting: 0.into(),
            waiting_share: watch::Sender::new(0),
            message_size: 0.into(),
            exhausted: false.into(),
            watchers: Mutex::default(),
            requests: Mutex::default(),
            changed: Notify::new(),
            stats: Mutex::default(),
            log: LogLimit::new(5),
            recovery_log: LogLimit::new(5),
            restart_log: LogLimit::new(5),
            terminate_log: LogLimit::new(5),
        }
    }

    pub(crate) fn register(&self, task: &Waker) {
        remember(&mut self.requests.lock().task, task);
    }

    pub(crate) fn unregister(&self) {
        self.requests.lock().task = None;
    }

    /// Wakes the task, and any callback that is waiting.
    pub(crate) fn wake(&self) {
        self.changed.notify_waiters();
        let task = self.requests.lock().task.clone();
        task.into_iter().for_each(Waker::wake);
    }

    pub(crate) fn raise_attention(&self) {
        self.attention.store(true, Ordering::SeqCst);
    }

    pub(crate) fn interrupt(&self) {
        self.raise_attention();
        self.wake();
    }

    #[inline]
    pub(crate) fn needs_attention(&self) -> bool {
        self.attention.load(Ordering::SeqCst)
    }

    pub(crate) fn clear_attention(&self) {
        self.attention.store(false, Ordering::SeqCst);
    }

    pub(crate) async fn wait_until(&self, done: fn(&Self) -> bool) {
        loop {
            let changed = self.changed.notified();
            if done(self) || self.is_stopping() {
                return;
            }
            changed.await;
        }
    }

    /// Leaves a notice without waking anyone, so it may be called under the outlet's lock.
    pub(crate) fn queue(&self, notice: Notice) {
        self.requests.lock().notices.push_back(notice);
        self.raise_attention();
    }

    pub(crate) fn notify(&self, notice: Notice) {
        self.queue(notice);
        self.wake();
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Ordering::SeqCst);
    }

    pub(crate) fn set_timer(&self, due: Option<Instant>) {
        self.requests.lock().timer = due;
        self.timer_changed.store(true, Ordering::SeqCst);
        self.wake();
    }

    /// True once after each change.
    #[inline]
    pub(crate) fn timer_changed(&self) -> bool {
        self.timer_changed.load(Ordering::SeqCst)
            && self.timer_changed.swap(false, Ordering::SeqCst)
    }

    pub(crate) fn stop(&self) {
        if !self.stopping.swap(true, Ordering::SeqCst) {
            self.interrupt();
        }
    }

    #[inline]
    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// Stops the stage, with its deadline now.
    pub(crate) fn cut_off(&self) {
        self.cut_off.store(true, Ordering::SeqCst);
        self.stopping.store(true, Ordering::SeqCst);
        self.interrupt();
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        self.cut_off.load(Ordering::SeqCst)
    }

    /// Stops the stage and makes `fault` its cause: user code outside its callbacks has failed.
    pub(crate) fn abort(&self, fault: Failure) {
        if !self.aborted.swap(true, Ordering::SeqCst) {
            self.requests.lock().fault = Some(fault);
            self.stop();
        }
    }

    pub(crate) fn add_watcher(&self, waker: Waker) {
        self.watchers.lock().push(waker);
    }

    fn tell_watchers(&self) {
        let watchers = self.watchers.lock().clone();
        watchers.into_iter().for_each(Waker::wake);
    }

    pub(crate) fn set_status(&self, status: Status) {
        self.stats.lock().status = status;
        self.tell_watchers();
    }

    pub(crate) fn change_status(&self, from: Status, to: Status) -> bool {
        let mut stats = self.stats.lock();
        let changes = stats.status == from;
        if changes {
            stats.status = to;
            drop(stats);
            self.tell_watchers();
        }
        changes
    }

    pub(crate) fn set_exhausted(&self, exhausted: bool) {
        if self.is_exhausted() != exhausted {
            self.exhausted.store(exhausted, Ordering::SeqCst);
            self.tell_watchers();
        }
    }

    pub(crate) fn is_exhausted(&self) -> bool {
        self.exhausted.load(Ordering::SeqCst)
    }

    /// The mean follows larger messages at once, and smaller ones slowly.
    pub(crate) fn record_message_size(&self, bytes: usize) {
        let mean = self.message_size();
        self.message_size.store(bytes.max(mean - mean / 64), Ordering::Relaxed);
    }

    pub(crate) fn message_size(&self) -> usize {
        self.message_size.load(Ordering::Relaxed)
    }

    pub(crate) fn record_error(&self, failure: &Failure) {
        let text = failure.to_string();
        if let Some(suppressed) = self.log.admit() {
            tracing::warn!(stage = &*self.name, error = text, suppressed, "stage will try again");
        }
        let mut stats = self.stats.lock();
        stats.last_error = Some(text);
        if matches!(stats.status, Status::Starting | Status::Running) {
            stats.status = Status::Recovering;
            drop(stats);
            self.tell_watchers();
        }
    }

    pub(crate) fn record_recovery(&self) {
        if self.change_status(Status::Recovering, Status::Running)
            && let Some(suppressed) = self.recovery_log.admit()
        {
            tracing::info!(stage = &*self.name, suppressed, "stage recovered");
        }
    }

    pub(crate) fn count_discarded(&self, count: usize) {
        self.discarded.fetch_add(count as u64, Ordering::Relaxed);
    }

    pub(crate) fn record_discarded(&self, count: usize) {
        self.count_discarded(count);
        if let Some(suppressed) = self.log.admit() {
            tracing::warn!(stage = &*self.name, count, suppressed, "events discarded");
        }
    }

    #[cold]
    pub(crate) fn record_map_panic(&self, panic: &Failure) {
        self.count_discarded(1);
        let error = panic.to_string();
        if let Some(suppressed) = self.log.admit() {
            tracing::error!(stage = &*self.name, error, suppressed, "`map` lost an event");
        }
        self.stats.lock().last_error = Some(error);
    }

    pub(crate) fn record_lost_leases(&self, count: usize) {
        self.lost_leases.fetch_add(count as u64, Ordering::Relaxed);
    }

    /// The events discarded, and the leases lost.
    pub(crate) fn losses(&self) -> (u64, u64) {
        (self.discarded.load(Ordering::Relaxed), self.lost_leases.load(Ordering::Relaxed))
    }

    pub(crate) fn set_fetch_time(&self, time: Duration) {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        self.fetch_time.store(nanos.max(1), Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn fetch_time(&self) -> Option<Duration> {
        let nanos = self.fetch_time.load(Ordering::Relaxed);
        (nanos > 0).then(|| Duration::from_nanos(nanos))
    }

    pub(crate) fn set_partitions(&self, partitions: Vec<PartitionStats>) {
        let before = std::mem::replace(&mut self.stats.lock().partitions, partitions.clone());
        if before != partitions {
            self.tell_watchers();
        }
    }

    pub(crate) fn record_restart(&self) {
        self.stats.lock().restarts += 1;
        if let Some(suppressed) = self.restart_log.admit() {
            tracing::info!(stage = &*self.name, suppressed, "stage restarted");
        }
    }

    pub(crate) fn record_failed_terminate(&self, error: &Failure) {
        if let Some(suppressed) = self.terminate_log.admit() {
            tracing::warn!(stage = &*self.name, %error, suppressed, "`terminate` failed");
        }
    }

    pub(crate) fn record_end(&self, failure: Option<&Failure>) {
        let text = failure.map(Failure::to_string);
        let mut stats = self.stats.lock();
        stats.status = if text.is_some() { Status::Failed } else { Status::Finished };
        stats.last_error = text.or(stats.last_error.take());
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.stats.lock().status, Status::Finished | Status::Failed)
    }

    pub(crate) fn stats(&self) -> StageStats {
        let mut stats = self.stats.lock().clone();
        stats.name = self.name.to_string();
        stats.received = self.received.load(Ordering::Relaxed);
        (stats.discarded, stats.lost_leases) = self.losses();
        if stats.status == Status::Running && self.paused.load(Ordering::SeqCst) {
            stats.status = Status::Paused;
        }
        stats
    }
}
