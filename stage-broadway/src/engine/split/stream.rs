use crate::{
    Message, Outcome,
    engine::{
        link::{Eligibility, Exit, Group, Halt, Job, Next, Phase, Stop, Wakers, by_source},
        node::{Node, Signal, Snapshot, Started, StreamLoad},
        order::Order,
        room::{PartRoom, Quota},
        wiring::Wiring,
    },
};
use parking_lot::Mutex;
use stage_core::{
    FetchMark,
    contain::discard,
    host::{Receipt, Wholes},
};
use std::{
    collections::VecDeque,
    mem,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};
use tokio::task::coop::poll_proceed;

const ENDED_TOO_SOON: &str =
    "its stream had ended when a message came again; that is back at its source";

/// Outputs that wait for the reader.
struct StreamBuffer<U> {
    state: Mutex<StreamState<U>>,
    quota: Arc<Quota>,
    room: Arc<PartRoom>,
    /// For the parts that have left the buffer.
    exit: Arc<dyn Exit<()>>,
    stop: Arc<Stop>,
}

struct StreamState<U> {
    arrived: Group<(), U>,
    phase: Phase,
    /// It has ended before its input, for a reader that might settle nothing until then.
    has_ended_early: bool,
    /// At the last signal to end, and no output has arrived since.
    seemed_waiting: bool,
    reader: Option<Waker>,
}

/// The reader's end of the stream. It takes all of the buffer at a time.
pub(crate) struct Reader<U> {
    buffer: Arc<StreamBuffer<U>>,
    jobs: VecDeque<Job<()>>,
    outputs: VecDeque<U>,
    acked: Vec<Job<()>>,
    wholes: Arc<dyn Wholes>,
    order: Arc<Order>,
    stop: Arc<Stop>,
}

/// Starts a stream whose parts are of this `level`.
pub(crate) fn open_stream<T, U: Send + 'static>(
    (level, quota): (usize, Arc<Quota>),
    (wholes, exit): (Arc<dyn Wholes>, Arc<dyn Exit<()>>),
    wiring: &Wiring<T>,
) -> (Started<(), U>, Reader<U>) {
    let state = Mutex::new(StreamState {
        arrived: Group::default(),
        phase: Phase::Open,
        has_ended_early: false,
        seemed_waiting: false,
        reader: None,
    });
    let buffer = Arc::new(StreamBuffer {
        state,
        quota,
        room: wiring.part_rooms[level].clone(),
        exit,
        stop: wiring.stop.clone(),
    });
    let (jobs, outputs, acked) = Default::default();
    let (order, stop) = (wiring.order.clone(), wiring.stop.clone());
    (
        Started { input: buffer.clone(), node: buffer.clone() },
        Reader { buffer, jobs, outputs, acked, wholes, order, stop },
    )
}

impl<U> StreamBuffer<U> {
    fn update(&self, change: impl FnOnce(&mut StreamState<U>)) {
        let mut state = self.state.lock();
        change(&mut state);
        let reader = state.reader.take();
        let unread = (state.phase == Phase::Ended).then(|| mem::take(&mut state.arrived));
        let has_ended_early = state.has_ended_early;
        drop(state);
        Wakers::wake_one(reader);
        if let Some(unread) = unread.filter(|unread| !unread.jobs.is_empty()) {
            if has_ended_early {
                self.stop.fail(ENDED_TOO_SOON.into());
                self.stop.halt(Halt::Steps);
            }
            self.count_out(&unread.jobs);
            self.release(unread);
        }
    }

    fn count_out(&self, jobs: &[Job<()>]) {
        self.quota.remove(jobs.len());
        self.quota.offer();
        self.room.end(by_source(jobs), true);
    }

    fn release(&self, mut unread: Group<(), U>) {
        self.exit
            .conclude(unread.take_jobs().into_iter().map(|job| (job, Outcome::Released)).collect());
    }
}

impl<U: Send> Next<(), U> for StreamBuffer<U> {
    fn accept(&self, group: &mut Group<(), U>) {
        self.quota.add(group.jobs.len());
        self.update(|state| {
            state.seemed_waiting = false;
            state.arrived.append(group);
        });
    }

    fn close(&self) {
        self.update(|state| state.phase = state.phase.max(Phase::Closed));
    }
}

impl<U: Send> Node for StreamBuffer<U> {
    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.stream =
            Some(StreamLoad { unread: self.quota.held(), capacity: self.quota.capacity() });
    }

    fn signal(&self, signal: Signal<'_>) {
        match signal {
            Signal::End => self.update(|state| state.phase = Phase::Ended),
            // A reader that is busy may yet settle what it has. The first signal wakes it, so it is
            // known to be waiting if it has polled again by the next.
            Signal::EndStream => self.update(|state| {
                let is_waiting = state.phase == Phase::Open
                    && state.reader.is_some()
                    && state.arrived.jobs.is_empty();
                if mem::replace(&mut state.seemed_waiting, is_waiting) && is_waiting {
                    (state.phase, state.has_ended_early) = (Phase::Ended, true);
                }
            }),
            _ => {}
        }
    }
}

impl<U> Reader<U> {
    /// The next output, as a message that settles its part.
    pub(crate) fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message<U>>> {
        let Some((Job { message, tag }, output)) = ready!(self.poll_part(cx)) else {
            return Poll::Ready(None);
        };
        let ((), mut receipt) = Receipt::detach(message);
        receipt.set_attempt(1);
        receipt.set_span(None);
        receipt.link(self.wholes.clone(), tag.arrival.into());
        if let Some(key) = tag.key() {
            receipt.set_order_key(self.order.hash(key));
        }
        Poll::Ready(Some(receipt.attach(output).with_fetch_mark(FetchMark::now())))
    }

    /// The next output, whose part has then succeeded.
    pub(crate) fn poll_acked(&mut self, cx: &mut Context<'_>) -> Poll<Option<U>> {
        Poll::Ready(ready!(self.poll_part(cx)).map(|(job, output)| {
            self.acked.push(job);
            self.buffer.exit.succeed(&mut self.acked);
            output
        }))
    }

    fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Option<(Job<()>, U)>> {
        let progress = ready!(poll_proceed(cx));
        loop {
            let Some((job, output)) = self.jobs.pop_front().zip(self.outputs.pop_front()) else {
                if !ready!(self.poll_refill(cx)) {
                    return Poll::Ready(None);
                }
                continue;
            };
            // One that is suspended is given out, since the reader may hold what it waits for.
            if self.buffer.exit.eligibility(Receipt::of(&job.message), job.tag)
                != Eligibility::Withdrawn
            {
                progress.made_progress();
                return Poll::Ready(Some((job, output)));
            }
            discard(output);
            self.buffer.exit.conclude(vec![(job, Outcome::Released)]);
        }
    }

    /// False at the end.
    fn poll_refill(&mut self, cx: &Context<'_>) -> Poll<bool> {
        let mut state = self.buffer.state.lock();
        if state.arrived.jobs.is_empty() {
            if state.phase > Phase::Open {
                return Poll::Ready(false);
            }
            state.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let empty = take_group(&mut self.jobs, &mut self.outputs);
        let Group { jobs, outputs } = mem::replace(&mut state.arrived, empty);
        drop(state);
        self.buffer.count_out(&jobs);
        (self.jobs, self.outputs) = (jobs.into(), outputs.into_inner().into());
        Poll::Ready(true)
    }
}

impl<U> Drop for Reader<U> {
    /// Batchers go on, so that the copies of what was read are still stored.
    fn drop(&mut self) {
        if self.buffer.state.lock().phase == Phase::Open {
            self.stop.halt(Halt::Steps);
        }
        self.buffer.release(take_group(&mut self.jobs, &mut self.outputs));
        self.buffer.update(|state| state.phase = Phase::Ended);
    }
}

fn take_group<U>(jobs: &mut VecDeque<Job<()>>, outputs: &mut VecDeque<U>) -> Group<(), U> {
    Group { jobs: mem::take(jobs).into(), outputs: Vec::from(mem::take(outputs)).into() }
}
