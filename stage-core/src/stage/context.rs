use crate::{Failure, PartitionStats, clock::after, control::Control};
use std::{
    fmt,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::{sync::watch, time::Instant};

/// A stage's view of itself, given to `init`. Clone it to use it later or in another task.
#[derive(Clone)]
pub struct StageContext {
    pub(super) control: Arc<Control>,
}

impl StageContext {
    /// The stage's name.
    pub fn name(&self) -> &str {
        &self.control.name
    }

    /// The index of this producer among those that a pipeline made from one factory; otherwise 0.
    pub fn index(&self) -> usize {
        self.control.share.index
    }

    /// In a pipeline, this producer's share of `max_in_flight`. A prefetch should follow it.
    pub fn budget_share(&self) -> Option<usize> {
        self.control.share.budget
    }

    /// In a pipeline with batchers, how many unsettled messages this producer must allow for the
    /// largest batch to fill.
    pub fn batch_share(&self) -> Option<usize> {
        self.control.share.batch
    }

    /// In `init`, lets a pipeline fetch as far ahead as its budget allows.
    ///
    /// By default a pipeline asks only for what its workers can start, plus what they get through
    /// during a few fetches. So with slow handlers, no message waits there while another process
    /// idles. Call this if no other consumer could have the messages, as with a file.
    pub fn allow_prefetch(&self) {
        self.control.allows_prefetch.store(true, Ordering::Relaxed);
    }

    /// Says that a fetch takes about this long, which a pipeline would otherwise measure. Call it in
    /// `init`, and again as the estimate improves.
    ///
    /// That is for a producer whose fetches overlap. A default budget then has room for those.
    pub fn set_fetch_time(&self, time: Duration) {
        self.control.set_fetch_time(time);
    }

    /// In `init`, asks a pipeline for room for this many messages that wait for their order key, so
    /// that they keep no others out.
    ///
    /// Without that, the room is there only while some message is failing. A pipeline that sets
    /// `max_in_flight` or `max_waiting` ignores the request.
    pub fn request_room_for_waiting(&self, count: usize) {
        self.control.room_for_waiting.store(count, Ordering::Relaxed);
    }

    /// How many messages a pipeline may hold at present beyond its [share](Self::budget_share),
    /// since others wait for another try. A limit on unsettled messages should follow it.
    pub fn waiting_share(&self) -> watch::Receiver<usize> {
        self.control.waiting_share.subscribe()
    }

    /// Says how many bytes a message has, or the messages of a fetch on average. A pipeline then
    /// keeps those that wait for another try to about 64 MiB.
    pub fn report_message_size(&self, bytes: usize) {
        self.control.record_message_size(bytes);
    }

    /// Says whether the producer has nothing more to emit, apart from messages that it has emitted
    /// before, and would end if those were settled.
    ///
    /// A producer that returns [`Flow::Done`](crate::Flow::Done) only when all is settled calls
    /// this, so that its pipeline can end while some messages keep failing.
    pub fn set_exhausted(&self, exhausted: bool) {
        self.control.set_exhausted(exhausted);
    }

    /// Has `handle_timer` called once, after `delay`. Replaces a timer that is set.
    pub fn set_timer(&self, delay: Duration) {
        self.control.set_timer(Some(after(Instant::now(), delay)));
    }

    /// Clears the timer.
    pub fn cancel_timer(&self) {
        self.control.set_timer(None);
    }

    /// Requests a stop of this stage, as [`StageHandle::stop`](crate::StageHandle::stop) does.
    pub fn stop(&self) {
        self.control.stop();
    }

    /// Whether a stop was requested.
    pub fn is_stopping(&self) -> bool {
        self.control.is_stopping()
    }

    /// Waits until a stop is requested. Cancelling it loses nothing.
    pub async fn stopped(&self) {
        self.control.wait_until(Control::is_stopping).await;
    }

    /// Logs an error that the stage deals with itself, and shows it in the stats, with the status
    /// [`Status::Recovering`](crate::Status::Recovering).
    pub fn report_error(&self, failure: &Failure) {
        self.control.record_error(failure);
    }

    /// Says that the stage works again, after [`report_error`](Self::report_error).
    pub fn report_recovered(&self) {
        self.control.record_recovery();
    }

    /// Counts and logs events that the stage sheds from a buffer of its own.
    pub fn report_discarded(&self, count: usize) {
        self.control.record_discarded(count);
    }

    /// Replaces the [partitions](crate::StageStats::partitions) in the stage's stats.
    pub fn report_partitions(&self, partitions: Vec<PartitionStats>) {
        self.control.set_partitions(partitions);
    }

    /// Counts messages that the source took back before they were emitted.
    pub fn report_lost_leases(&self, count: usize) {
        self.control.record_lost_leases(count);
    }
}

impl fmt::Debug for StageContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StageContext").field(&self.name()).finish()
    }
}
