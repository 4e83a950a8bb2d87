use crate::{
    Message, Outcome,
    engine::{
        exit::{Exit, Standing},
        inline::wake_any,
        intake::{Budget, Order, Quota},
        job::{Group, Job, Next, Phase, by_source, discard, discard_all},
        stop::{Halt, Stop},
        wiring::Wiring,
    },
};
use parking_lot::Mutex;
use stage_core::{
    FetchMark,
    host::{Receipt, Wholes},
};
use std::{
    collections::VecDeque,
    mem,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};
use tokio::task::coop::poll_proceed;

/// What the handle and the supervisor can do with the stream, whatever its type.
pub(crate) trait StreamControl: Send + Sync {
    fn quota(&self) -> &Quota;
    /// Ends the stream, and drops what it holds.
    fn end(&self);
}

/// Outputs that wait for the reader.
struct Buffer<U> {
    state: Mutex<State<U>>,
    quota: Arc<Quota>,
    level: usize,
    /// For the parts that have left the buffer.
    exit: Arc<dyn Exit<()>>,
    budget: Arc<Budget>,
}

struct State<U> {
    arrived: Group<(), U>,
    phase: Phase,
    reader: Option<Waker>,
}

/// The reader's end of the stream. It takes all of the buffer at a time.
pub(crate) struct Reader<U> {
    buffer: Arc<Buffer<U>>,
    jobs: VecDeque<Job<()>>,
    outputs: VecDeque<U>,
    acked: Vec<Job<()>>,
    wholes: Arc<dyn Wholes>,
    order: Arc<Order>,
    stop: Arc<Stop>,
}

/// A stream's way in, its controls and its reader.
type Started<U> = (Arc<dyn Next<(), U>>, Arc<dyn StreamControl>, Reader<U>);

/// Starts a stream whose parts are of this `level`.
pub(crate) fn start_stream<T, U: Send + 'static>(
    (level, quota): (usize, Arc<Quota>),
    (wholes, exit): (Arc<dyn Wholes>, Arc<dyn Exit<()>>),
    wiring: &Wiring<T>,
) -> Started<U> {
    let state = Mutex::new(State { arrived: Group::default(), phase: Phase::Open, reader: None });
    let buffer = Arc::new(Buffer { state, quota, level, exit, budget: wiring.budget.clone() });
    let (jobs, outputs, acked) = Default::default();
    let (order, stop) = (wiring.order.clone(), wiring.stop.clone());
    (buffer.clone(), buffer.clone(), Reader { buffer, jobs, outputs, acked, wholes, order, stop })
}

impl<U> Buffer<U> {
    fn update(&self, change: impl FnOnce(&mut State<U>)) {
        let mut state = self.state.lock();
        change(&mut state);
        let reader = state.reader.take();
        let unread = (state.phase == Phase::Ended).then(|| mem::take(&mut state.arrived));
        drop(state);
        wake_any(reader);
        if let Some(Group { jobs, outputs }) = unread {
            self.count_out(&jobs);
            self.release(jobs, outputs);
        }
    }

    fn count_out(&self, jobs: &[Job<()>]) {
        self.quota.remove(jobs.len());
        self.quota.offer();
        self.budget.end_parts(self.level, by_source(jobs), 0);
    }

    fn release(&self, jobs: Vec<Job<()>>, mut outputs: Vec<U>) {
        discard_all(&mut outputs);
        self.exit.conclude(jobs.into_iter().map(|job| (job, Outcome::Released)).collect());
    }
}

impl<U: Send> Next<(), U> for Buffer<U> {
    fn accept(&self, group: &mut Group<(), U>) {
        self.quota.add(group.jobs.len());
        self.update(|state| state.arrived.append(group));
    }

    fn close(&self) {
        self.update(|state| state.phase = state.phase.max(Phase::Closed));
    }
}

impl<U: Send> StreamControl for Buffer<U> {
    fn quota(&self) -> &Quota {
        &self.quota
    }

    fn end(&self) {
        self.update(|state| state.phase = Phase::Ended);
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
        tag.key().into_iter().for_each(|key| receipt.set_order_key(self.order.hash(key)));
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
            if self.buffer.exit.standing(Receipt::of(&job.message), job.tag) != Standing::Withdrawn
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
        let empty = Group {
            jobs: mem::take(&mut self.jobs).into(),
            outputs: mem::take(&mut self.outputs).into(),
        };
        let Group { jobs, outputs } = mem::replace(&mut state.arrived, empty);
        drop(state);
        self.buffer.count_out(&jobs);
        (self.jobs, self.outputs) = (jobs.into(), outputs.into());
        Poll::Ready(true)
    }
}

impl<U> Drop for Reader<U> {
    /// Batchers go on, so that the copies of what was read are still stored.
    fn drop(&mut self) {
        if self.buffer.state.lock().phase == Phase::Open {
            self.stop.halt(Halt::Steps);
        }
        self.buffer.release(mem::take(&mut self.jobs).into(), mem::take(&mut self.outputs).into());
        self.buffer.update(|state| state.phase = Phase::Ended);
    }
}
