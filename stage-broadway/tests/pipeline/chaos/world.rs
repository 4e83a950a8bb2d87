//! The sources, the handlers' faults, and the record of what has happened.

use fastrand::Rng;
use parking_lot::Mutex;
use stage_broadway::{AckError, Acker, Acknowledger, Failure, Message, async_trait};
use std::{collections::HashSet, panic::resume_unwind, sync::Arc, time::Duration};
use tokio::{task::yield_now, time::sleep};

pub const MS: Duration = Duration::from_millis(1);
pub const KEYS: u64 = 5;
pub const STEPS: [&str; 4] = ["processors", "second", "third", "fourth"];

/// A message, or a part of one. Those of one source sort in the order received.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Data {
    pub source: usize,
    pub token: u64,
    /// Two digits for each flatten that it has passed.
    pub part: u64,
}

/// What a flatten makes of it: mostly a few parts, and sometimes more than there is room for.
impl IntoIterator for Data {
    type Item = Self;
    type IntoIter = std::vec::IntoIter<Self>;

    fn into_iter(self) -> Self::IntoIter {
        let count = if self.token % 29 == 3 && self.part == 0 {
            70
        } else {
            (self.token / 3 + self.part) % 4
        };
        Vec::from_iter((1..=count).map(|index| Self { part: self.part * 100 + index, ..self }))
            .into_iter()
    }
}

/// What must have got each of a message's parts before that is acked.
#[derive(Clone, Copy, Debug)]
pub struct Sink {
    /// The number of flattens before it.
    pub level: usize,
    pub accepts: fn(&Data) -> bool,
}

/// What has happened, and every broken promise.
#[derive(Default)]
pub struct Books {
    /// By token, its source and how often it was settled.
    pub tokens: Vec<(usize, u32)>,
    pub budget: Option<usize>,
    pub sinks: Vec<Sink>,
    pub faults: Vec<String>,
    unsettled: usize,
    /// With the index of the sink.
    handled: HashSet<(usize, Data)>,
    acked_early: HashSet<u64>,
    /// By sink and source, the latest to have reached it.
    reached: [[Data; 3]; 8],
    /// By step, source and key, the latest that has started.
    latest: [[[Data; KEYS as usize]; 3]; STEPS.len()],
    /// By step and key, whether a handler is running.
    running: [[bool; KEYS as usize]; STEPS.len()],
    /// With the index of the step.
    passed: HashSet<(usize, Data)>,
}

#[derive(Clone)]
pub struct World {
    pub books: Arc<Mutex<Books>>,
    pub random: Arc<Mutex<Rng>>,
    /// One call in this many misbehaves.
    pub odds: u32,
    /// The pipeline is stopped, so a handler may also hang.
    pub is_stopped: bool,
}

impl World {
    pub fn roll(&self, below: u32) -> u32 {
        self.random.lock().u32(..below)
    }

    pub async fn misbehave(&self, may_hang: bool) -> Result<(), Failure> {
        if self.roll(self.odds) > 0 {
            return Ok(());
        }
        match self.roll(12) {
            0 | 1 => return Err("transient".into()),
            2 => return Err(Failure::permanent("permanent")),
            3 => resume_unwind(Box::new("a panic that prints nothing")),
            4 if may_hang && self.is_stopped => std::future::pending().await,
            5 => sleep(MS).await,
            _ => yield_now().await,
        }
        Ok(())
    }

    pub fn issue(&self, acker: &Acker<Self>, source: usize) -> Message<Data> {
        let mut books = self.books.lock();
        books.tokens.push((source, 0));
        books.unsettled += 1;
        if books.budget.is_some_and(|budget| books.unsettled > budget) {
            books.faults.push("the budget was exceeded".into());
        }
        let token = books.tokens.len() as u64 - 1;
        acker.message(Data { source, token, part: 0 }, token)
    }

    /// Gives the index of a new sink.
    pub fn add_sink(&self, sink: Sink) -> usize {
        let sinks = &mut self.books.lock().sinks;
        sinks.push(sink);
        sinks.len() - 1
    }

    pub fn handled(&self, sink: usize, data: Data) {
        self.books.lock().handled.insert((sink, data));
    }

    /// Something has reached a sink of a pipeline that keeps order.
    pub fn reached_in_order(&self, sink: usize, data: Data) {
        let mut books = self.books.lock();
        let before = std::mem::replace(&mut books.reached[sink][data.source], data);
        if before > data {
            books.faults.push(format!("{data:?} reached sink {sink} after {before:?}"));
        }
    }

    async fn settle(&self, tokens: Vec<u64>, acked: bool) -> Result<(), AckError> {
        for token in tokens {
            let mut books = self.books.lock();
            books.unsettled -= 1;
            books.tokens[token as usize].1 += 1;
            if let Some(missing) = books.unhandled(token).filter(|_| acked) {
                books.faults.push(format!("{missing:?} was acked unhandled"));
            }
        }
        self.misbehave(false).await.map_err(AckError::new)
    }
}

impl Books {
    fn unhandled(&self, token: u64) -> Option<(usize, Data)> {
        let whole = Data { source: self.tokens[token as usize].0, token, part: 0 };
        let owed = self.sinks.iter().enumerate().flat_map(|(index, sink)| {
            let parts =
                (0..sink.level).fold(vec![whole], |all, _| all.into_iter().flatten().collect());
            parts.into_iter().filter(sink.accepts).map(move |part| (index, part))
        });
        owed.filter(|_| !self.acked_early.contains(&token)).find(|it| !self.handled.contains(it))
    }
}

#[async_trait]
impl Acknowledger for World {
    type Token = u64;

    fn calls_may_overlap(&self) -> bool {
        self.roll(3) == 0
    }

    async fn ack(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.settle(tokens, true).await
    }

    async fn reject(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.settle(tokens, false).await
    }

    async fn requeue(&self, tokens: Vec<u64>, _: Duration) -> Result<(), AckError> {
        self.settle(tokens, false).await
    }
}

/// Whether the last step has a message skip its batch.
pub fn skips_batch(data: &Data) -> bool {
    data.token.is_multiple_of(17)
}

/// One step's handler.
#[derive(Clone)]
pub struct Step {
    pub world: World,
    pub index: usize,
    pub ordered: bool,
    /// The flattens since the step before.
    pub flattens: u32,
    /// The last step is a sink.
    pub sink: Option<usize>,
}

/// A key's turn in a step, which ends with the handler, however that does.
struct Turn<'a>(&'a Step, usize);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.world.books.lock().running[self.0.index][self.1] = false;
    }
}

impl Step {
    fn begin(&self, data: Data) -> Turn<'_> {
        let (books, step, key) =
            (&mut *self.world.books.lock(), self.index, (data.token % KEYS) as usize);
        let latest = std::mem::replace(&mut books.latest[step][data.source][key], data);
        let overlaps = std::mem::replace(&mut books.running[step][key], true);
        if self.ordered && (latest > data || overlaps) {
            books.faults.push(format!("{data:?} ran after or beside {latest:?} in step {step}"));
        }
        let before = Data { part: data.part / 100_u64.pow(self.flattens), ..data };
        if books.passed.contains(&(step, data))
            || step > 0 && !books.passed.contains(&(step - 1, before))
        {
            books.faults.push(format!("{data:?} ran in step {step} out of turn"));
        }
        Turn(self, key)
    }

    pub async fn handle(&self, message: &mut Message<Data>) -> Result<Data, Failure> {
        let (world, data, _turn) = (&self.world, message.data, self.begin(message.data));
        world.misbehave(true).await?;
        if let Some(sink) = self.sink {
            world.handled(sink, data);
            if skips_batch(&data) {
                message.skip_batch();
            }
            if data.token.is_multiple_of(34) {
                world.books.lock().acked_early.insert(data.token);
                message.ack().await?;
            }
        }
        world.books.lock().passed.insert((self.index, data));
        Ok(data)
    }
}
