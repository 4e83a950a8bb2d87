use super::{Budget, Inlet, Mode, Order, budget::Room};
use crate::{
    Ending, Message,
    engine::{
        alarm::Alarm,
        job::{Group, Job, Next, Tag},
        stop::Stop,
        wiring::Wiring,
    },
};
use stage_core::host::{Inbox, Receipt, after, catch_sync};
use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::time::Instant;
use tracing::Span;

/// Gives the hash of a message's order key.
pub(crate) type OrderKey<T> = Box<dyn Fn(&Message<T>) -> u64 + Send + Sync>;

/// Gives the span of a message.
pub(crate) type MakeSpan<T> = Box<dyn Fn(&Message<T>) -> Span + Send + Sync>;

/// The user's code that looks at each message as it arrives.
pub(crate) struct Inspect<T> {
    pub(crate) order_key: Option<OrderKey<T>>,
    pub(crate) span: Option<MakeSpan<T>>,
}

impl<T> Default for Inspect<T> {
    fn default() -> Self {
        Self { order_key: None, span: None }
    }
}

/// Asks the sources for as much as the budget allows, in turn, and takes in what they deliver.
pub(crate) struct Intake<T: Send + 'static> {
    inlet: Arc<Inlet<T>>,
    mode: Mode,
    stop: Arc<Stop>,
    /// By source. `None` once it has ended.
    feeds: Vec<Option<Feed<T>>>,
    /// The source that is served first in the next round.
    first: usize,
    pushed: VecDeque<Message<T>>,
    admission: Admission<T>,
    /// The first step has been told that no more will come.
    closed: bool,
}

struct Feed<T: 'static> {
    inbox: Inbox<Message<T>>,
    /// Asked for and not yet taken in.
    owed: usize,
}

/// Tags messages, and passes them to the first step.
struct Admission<T> {
    budget: Arc<Budget>,
    order: Arc<Order>,
    inspect: Inspect<T>,
    pipeline_span: Span,
    next: Arc<dyn Next<T, ()>>,
    serial: u64,
    group: Group<T, ()>,
    hashes: Vec<Option<u64>>,
}

impl<T: Send + 'static> Intake<T> {
    pub(crate) fn new(
        inlet: Arc<Inlet<T>>,
        inboxes: Vec<Inbox<Message<T>>>,
        inspect: Inspect<T>,
        wiring: &Wiring<T>,
        next: Arc<dyn Next<T, ()>>,
    ) -> Self {
        let feeds = inboxes.into_iter().map(|inbox| Some(Feed { inbox, owed: 0 })).collect();
        let (serial, group, hashes) = Default::default();
        let (budget, order, stop) =
            (wiring.budget.clone(), wiring.order.clone(), wiring.stop.clone());
        let pipeline_span = wiring.span.clone();
        let admission =
            Admission { budget, order, inspect, pipeline_span, next, serial, group, hashes };
        Self {
            inlet,
            mode: Mode::Open,
            stop,
            feeds,
            first: 0,
            pushed: VecDeque::new(),
            admission,
            closed: false,
        }
    }

    /// Runs until it is cancelled.
    ///
    /// The intake hears of all progress anyway, so it is also what notices the lack of any. It
    /// calls `on_wait` each time that it has to wait, with true at the beginning of a stall.
    pub(crate) async fn run(mut self, stall_timeout: Duration, mut on_wait: impl FnMut(bool)) {
        let (mut alarm, mut reported) = (Alarm::default(), None);
        poll_fn(|cx| {
            let since = self.poll(cx).filter(|&since| reported != Some(since));
            let stalled = alarm.rings(cx, since.map(|since| after(since, stall_timeout)));
            if stalled {
                reported = since;
            }
            on_wait(stalled);
            Poll::Pending
        })
        .await
    }

    /// Does all that can be done now. Gives the time of the last progress, while there is work.
    fn poll(&mut self, cx: &mut Context<'_>) -> Option<Instant> {
        loop {
            let mode = self.inlet.poll(cx, &mut self.pushed).unwrap_or(self.mode);
            self.mode = mode;
            if !self.closed && self.feeds.iter().all(Option::is_none) {
                if mode != Mode::Closing && !self.feeds.is_empty() {
                    self.inlet.refuse_pushes();
                    continue;
                }
                if mode == Mode::Closing && self.pushed.is_empty() {
                    self.closed = true;
                    self.admission.next.close();
                }
            }
            let owed = self.feeds.iter().flatten().map(|feed| feed.owed);
            let mut room = self.admission.budget.room(cx, mode == Mode::Paused, owed);
            if !self.serve(cx, &mut room) {
                return room.waiting_since;
            }
        }
    }

    /// Goes round the sources once. True if there is something new to plan with.
    fn serve(&mut self, cx: &mut Context<'_>, room: &mut Room) -> bool {
        let (sources, mut changed) = (self.feeds.len() + 1, false);
        for source in (self.first..sources).chain(0..self.first) {
            let Some(slot) = self.feeds.get_mut(source) else {
                changed |= self.take_pushed(room);
                continue;
            };
            let Some(feed) = slot else { continue };
            let ask = room.per_source.saturating_sub(feed.owed).min(room.unclaimed);
            let ask = if ask < room.least_ask { 0 } else { ask };
            feed.owed += ask;
            room.unclaimed -= ask;
            let mut served = ask > 0;
            match feed.inbox.poll_receive(cx, ask, room.free) {
                Poll::Ready(count @ 1..) => {
                    feed.owed -= count;
                    room.free -= count;
                    self.admission.admit(source, feed.inbox.take_group());
                    // With more sources than budget, it is the deliveries that take turns.
                    served |= room.free == 0;
                    changed = true;
                }
                Poll::Ready(0) => {
                    if let Ending::Failed(error) = feed.inbox.ending() {
                        self.stop.source_failed(error);
                    }
                    *slot = None;
                    changed = true;
                }
                Poll::Pending => changed |= served && sources > 2,
            }
            if served {
                self.first = source + 1;
            }
        }
        changed
    }

    fn take_pushed(&mut self, room: &mut Room) -> bool {
        let count = self.pushed.len().min(room.free);
        if count > 0 {
            self.admission.admit(self.feeds.len(), self.pushed.drain(..count));
            self.inlet.free_places(count);
            room.free -= count;
            room.unclaimed = room.unclaimed.saturating_sub(count);
            self.first = 0;
        }
        count > 0
    }
}

impl<T> Admission<T> {
    #[inline]
    fn admit(&mut self, source: usize, messages: impl ExactSizeIterator<Item = Message<T>>) {
        let count = messages.len();
        if count == 0 {
            return;
        }
        let (first, arrival) = (self.serial, self.budget.receive(source, count));
        let Group { jobs, outputs } = &mut self.group;
        self.serial += count as u64;
        outputs.resize(count, ());
        let tag = move |index| Tag::new(first + index as u64, source as u32, arrival);
        jobs.extend(
            messages.enumerate().map(move |(index, message)| Job { message, tag: tag(index) }),
        );
        let mut keyed = false;
        for Job { message, .. } in jobs.iter_mut() {
            // It may have been through another pipeline.
            Receipt::of_mut(message).set_attempt(1);
            keyed |= Receipt::of(message).order_key().is_some();
        }
        if let Some(make) = &self.inspect.span {
            let _pipeline = self.pipeline_span.enter();
            jobs.iter_mut().for_each(|job| trace(make, &mut job.message));
        }
        let order_key = &self.inspect.order_key;
        if keyed || order_key.is_some() {
            self.hashes.clear();
            self.hashes.extend(jobs.iter_mut().map(|job| hash(order_key, &mut job.message)));
            self.order.enter(jobs, &self.hashes);
        }
        self.next.accept(&mut self.group);
    }
}

/// A panic in `ordered_by` fails the message, when a worker comes to it.
#[inline]
fn hash<T>(order_key: &Option<OrderKey<T>>, message: &mut Message<T>) -> Option<u64> {
    let Some(order_key) = order_key else { return Receipt::of(message).order_key() };
    let hash = catch_sync(|| order_key(message));
    hash.map_err(|panic| Receipt::of_mut(message).set_failure(panic)).ok()
}

/// So does one in `span`.
fn trace<T>(make: &MakeSpan<T>, message: &mut Message<T>) {
    match catch_sync(|| make(message)) {
        Ok(span) => Receipt::of_mut(message).set_span((!span.is_disabled()).then_some(span)),
        Err(panic) => Receipt::of_mut(message).set_failure(panic),
    }
}

impl<T: Send + 'static> Drop for Intake<T> {
    /// At the deadline, what the sources have delivered is taken in to be handed back.
    fn drop(&mut self) {
        self.inlet.refuse_pushes();
        self.inlet.poll(&Context::from_waker(Waker::noop()), &mut self.pushed);
        let inspect = std::mem::take(&mut self.admission.inspect);
        self.admission.admit(self.feeds.len(), self.pushed.drain(..));
        for (source, feed) in self.feeds.iter_mut().enumerate() {
            if let Some(Feed { inbox, .. }) = feed {
                inbox.receive_rest();
                self.admission.admit(source, inbox.take_group());
            }
        }
        crate::engine::job::discard(inspect);
    }
}
