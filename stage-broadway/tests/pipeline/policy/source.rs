//! A source that redelivers, in each of the kinds that the policy tells apart.

use crate::fixtures::Log;
use parking_lot::Mutex;
use stage_broadway::{
    AckError, Acker, Acknowledger, Emitter, Failure, FailurePolicy, Flow, Message, Pipeline,
    PipelineBuilder, Producer, async_trait,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It names its messages, and counts their deliveries.
    Broker,
    /// It also drops one at its fourth delivery.
    Limited,
    /// It has only what an acknowledger must have.
    Own,
}

pub const KINDS: [Kind; 3] = [Kind::Broker, Kind::Limited, Kind::Own];

/// A queue of numbers. What comes again goes to its back.
#[derive(Clone)]
pub struct Queue {
    kind: Kind,
    policy: FailurePolicy,
    state: Arc<Mutex<State>>,
    changed: Arc<Notify>,
    pub acked: Log<u64>,
    pub rejected: Log<u64>,
    /// Dropped for too many deliveries.
    pub lost: Log<u64>,
}

#[derive(Default)]
struct State {
    /// By due time and turn.
    waiting: BTreeSet<(Instant, u64, u64)>,
    turn: u64,
    deliveries: BTreeMap<u64, u32>,
    unsettled: usize,
    is_closed: bool,
}

impl Queue {
    pub fn new(kind: Kind, numbers: impl IntoIterator<Item = u64>) -> Self {
        let policy = FailurePolicy::new().limits_deliveries(kind == Kind::Limited);
        let (acked, rejected, lost) = (Log::new(), Log::new(), Log::new());
        let queue = Self {
            kind,
            policy,
            state: Arc::default(),
            changed: Arc::default(),
            acked,
            rejected,
            lost,
        };
        queue.add(numbers, Duration::ZERO);
        queue
    }

    pub fn with(self, change: impl FnOnce(FailurePolicy) -> FailurePolicy) -> Self {
        Self { policy: change(self.policy), ..self }
    }

    /// It ends when all is settled.
    pub fn closed(self) -> Self {
        self.state.lock().is_closed = true;
        self
    }

    pub fn add(&self, numbers: impl IntoIterator<Item = u64>, delay: Duration) {
        let state = &mut *self.state.lock();
        for n in numbers {
            state.turn += 1;
            state.waiting.insert((Instant::now() + delay, state.turn, n));
        }
        self.changed.notify_one();
    }

    /// Adds `count` numbers from `first` on, so far apart.
    pub fn trickle(&self, first: u64, count: u32, gap: Duration) {
        (0..count).for_each(|n| self.add([first + u64::from(n)], gap * n));
    }

    pub fn origin(&self, n: u64) -> String {
        if self.kind == Kind::Own { format!("token {n}") } else { format!("queue@{n}") }
    }

    pub fn producer(&self) -> impl Producer<Event = Message<u64>> + use<> {
        let acker = Acker::new(self.clone()).with_failure_policy(self.policy);
        Reader(acker.keep_originals::<u64>())
    }

    pub fn pipeline(&self) -> PipelineBuilder<u64> {
        Pipeline::builder("test").producer(self.producer()).concurrency(4)
    }

    fn settle(&self, numbers: Vec<u64>, log: &Log<u64>) -> Result<(), AckError> {
        self.state.lock().unsettled -= numbers.len();
        self.changed.notify_one();
        Ok(numbers.into_iter().for_each(|n| log.push(n)))
    }
}

#[async_trait]
impl Acknowledger for Queue {
    type Token = u64;

    async fn ack(&self, numbers: Vec<u64>) -> Result<(), AckError> {
        self.settle(numbers, &self.acked)
    }

    async fn reject(&self, numbers: Vec<u64>) -> Result<(), AckError> {
        self.settle(numbers, &self.rejected)
    }

    async fn requeue(&self, numbers: Vec<u64>, delay: Duration) -> Result<(), AckError> {
        self.state.lock().unsettled -= numbers.len();
        Ok(self.add(numbers, delay))
    }

    fn origin(&self, &n: &u64) -> Option<String> {
        (self.kind != Kind::Own).then(|| self.origin(n))
    }

    fn restores_order(&self) -> bool {
        false
    }
}

struct Reader(Acker<Queue>);

impl Producer for Reader {
    type Event = Message<u64>;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Message<u64>>,
    ) -> Result<Flow, Failure> {
        loop {
            let next_due = match self.deliver(demand, out) {
                Ok(flow) => return Ok(flow),
                Err(next_due) => next_due,
            };
            let change = timeout_at(next_due, self.0.acknowledger().changed.notified());
            if out.until_interrupted(change).await.is_none() {
                return Ok(Flow::Continue);
            }
        }
    }
}

impl Reader {
    /// With nothing to deliver yet, gives the time to look again.
    fn deliver(&self, demand: usize, out: &mut Emitter<Message<u64>>) -> Result<Flow, Instant> {
        let queue = self.0.acknowledger();
        let state = &mut *queue.state.lock();
        let before = state.unsettled;
        for _ in 0..demand {
            let Some(&(due, _, n)) = state.waiting.first() else { break };
            if due > Instant::now() {
                break;
            }
            state.waiting.pop_first();
            let count = *state.deliveries.entry(n).and_modify(|it| *it += 1).or_insert(1);
            if queue.kind == Kind::Limited && count > 3 {
                queue.lost.push(n);
                continue;
            }
            state.unsettled += 1;
            let message = self.0.message(n, n);
            out.push(if queue.kind == Kind::Own {
                message
            } else {
                message.with_deliveries(count)
            });
        }
        let has_new = state.waiting.iter().any(|it| !state.deliveries.contains_key(&it.2));
        out.context().set_exhausted(state.is_closed && !has_new);
        let is_done = state.is_closed && state.waiting.is_empty() && state.unsettled == 0;
        match state.waiting.first() {
            _ if is_done => Ok(Flow::Done),
            _ if state.unsettled > before => Ok(Flow::Continue),
            next => Err(next.map_or(Instant::now() + MINUTE * 1000, |it| it.0)),
        }
    }
}

pub const MINUTE: Duration = Duration::from_secs(60);

pub fn sorted(log: &Log<u64>) -> Vec<u64> {
    let mut all = log.all();
    all.sort_unstable();
    all
}

/// Where in a pipeline a test's work is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Step,
    LaterStep,
    Prepare,
    Batcher,
    PartStep,
    PartBatcher,
}

/// Each kind of source with each place.
pub fn everywhere() -> impl Iterator<Item = (Kind, Place)> {
    use Place::*;
    let places = [Step, LaterStep, Prepare, Batcher, PartStep, PartBatcher];
    KINDS.into_iter().flat_map(move |kind| places.map(|place| (kind, place)))
}

type Work = Arc<dyn Fn(&[u64]) -> Result<(), Failure> + Send + Sync>;

/// Has `work` called on the numbers of each message, group or batch.
pub fn working(
    builder: PipelineBuilder<u64>,
    place: Place,
    work: impl Fn(&[u64]) -> Result<(), Failure> + Send + Sync + 'static,
) -> PipelineBuilder<u64, u64> {
    declare(builder, place, Arc::new(work))
}

fn declare(builder: PipelineBuilder<u64>, place: Place, work: Work) -> PipelineBuilder<u64, u64> {
    let (in_step, in_batcher) = (work.clone(), work.clone());
    let step = async move |it: &mut Message<u64>| in_step(&[it.data]).map(|()| it.data);
    let batcher =
        stage_broadway::Batcher::new("store", async move |it: &mut stage_broadway::Batch<u64>| {
            in_batcher(it)
        });
    let (pass, one_part) = (crate::fixtures::pass, async |it: &mut Message<u64>| Ok(Some(it.data)));
    match place {
        Place::Step => builder.process(step),
        Place::LaterStep => builder.process(pass).then("store", step),
        Place::Prepare => builder
            .prepare(async move |all| work(&Vec::from_iter(all.iter().map(|it| it.data))))
            .process(pass),
        Place::Batcher => builder.process(pass).batcher(batcher),
        Place::PartStep => builder.process(one_part).flatten().then("store", step),
        Place::PartBatcher => builder.process(one_part).flatten().batcher(batcher),
    }
}

/// Work that fails like this whenever `bad` is among its numbers, and otherwise stores them.
pub fn refusing(
    bad: impl Fn(u64) -> bool + Send + Sync + 'static,
    failure: fn(&'static str) -> Failure,
    stored: &Log<u64>,
) -> impl Fn(&[u64]) -> Result<(), Failure> + Send + Sync + 'static {
    let stored = stored.clone();
    move |numbers| match numbers.iter().any(|&n| bad(n)) {
        true => Err(failure("refused")),
        false => Ok(numbers.iter().for_each(|&n| stored.push(n))),
    }
}
