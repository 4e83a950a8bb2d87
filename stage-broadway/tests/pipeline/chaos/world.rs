//! The sources, the handlers' faults, and the record of what has happened.

use fastrand::Rng;
use parking_lot::Mutex;
use stage_broadway::{AckError, Acker, Acknowledger, Failure, Message, async_trait};
use std::{
    collections::{HashMap, HashSet},
    panic::resume_unwind,
    sync::Arc,
    time::Duration,
};
use tokio::{sync::watch, task::yield_now, time::sleep};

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
    /// By source, how many messages it has yet to issue.
    pub unissued: Vec<usize>,
    has_stuck_call: bool,
    /// The keys of the other messages in that call.
    stuck_keys: Vec<u64>,
    pub unsettled: usize,
    /// With the index of the sink.
    handled: HashSet<(usize, Data)>,
    acked_early: HashSet<u64>,
    acked: HashSet<u64>,
    /// Dead letters, and those that are skipped.
    given_up: HashSet<u64>,
    /// By batcher, batch key, source and order key, what was written, in that order.
    writes: HashMap<((String, u64), usize, usize), Vec<Data>>,
    /// By sink and source, the latest to have reached it.
    reached: [[Data; 3]; 8],
    /// By step, source and key, the latest that has started.
    latest: [[[Data; 3 * KEYS as usize]; 3]; STEPS.len()],
    /// By step and key, whether a handler is running.
    running: [[bool; 3 * KEYS as usize]; STEPS.len()],
    /// With the index of the step, and in which delivery.
    passed: HashMap<(usize, Data), u32>,
    restarted: HashSet<u64>,
}

#[derive(Clone)]
pub struct World {
    pub books: Arc<Mutex<Books>>,
    pub random: Arc<Mutex<Rng>>,
    /// One call in this many misbehaves.
    pub odds: u32,
    /// The pipeline is stopped, so a handler may also hang.
    pub is_stopped: bool,
    /// Steps have many workers, and every handler waits, so they finish in waves.
    pub has_waves: bool,
    /// The sources do, so a message that cannot wait where it fails starts at the first step again.
    pub limits_deliveries: bool,
    pub stuck: Option<Stuck>,
    /// Ends the wait of whatever is stuck.
    pub is_freed: watch::Sender<bool>,
}

/// What waits until the rest has finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stuck {
    /// The first call of this step for a message of key 0. With order keys, that holds up the key.
    Handler(usize),
    /// The first call of the failure handler for such a message.
    FailureHandler,
    /// The first call of `prepare` that begins with such a message. It holds up all its group's keys.
    Prepare,
    /// The acknowledger of source 0.
    Source,
    /// A batcher that takes all of source 0.
    Batcher,
}

impl Stuck {
    /// Whether a message may have to wait for it.
    pub fn holds_up(self, source: usize, token: u64) -> bool {
        match self {
            Self::Handler(_) | Self::FailureHandler | Self::Prepare => token.is_multiple_of(KEYS),
            Self::Source | Self::Batcher => source == 0,
        }
    }
}

enum Wait {
    Not,
    ForOthers,
    Briefly,
    ForEver,
}

impl World {
    pub fn roll(&self, below: u32) -> u32 {
        self.random.lock().u32(..below)
    }

    /// Sources share their keys, unless one is stuck, which may hold up its keys.
    pub fn key(&self, Data { source, token, .. }: Data) -> usize {
        let apart = matches!(self.stuck, Some(Stuck::Source | Stuck::Batcher));
        (token % KEYS) as usize + if apart { source * KEYS as usize } else { 0 }
    }

    /// A call that is stuck keeps its worker.
    pub fn least_concurrency(&self) -> usize {
        1 + usize::from(self.stuck.is_some())
    }

    /// What each concurrency has beyond the one drawn.
    pub fn extra_workers(&self) -> usize {
        if self.has_waves { 24 } else { 0 }
    }

    /// Draws what a call does. Unless it fails, gives how it waits.
    fn draw_fault(&self) -> Result<Wait, Failure> {
        if self.roll(self.odds) > 0 {
            return Ok(Wait::Not);
        }
        match self.roll(14) {
            12 => Err(Failure::snooze(MS)),
            13 => Err(Failure::retry_after("busy", MS)),
            0 | 1 => Err("transient".into()),
            2 => Err(Failure::permanent("permanent")),
            3 => resume_unwind(Box::new("a panic that prints nothing")),
            4 => Ok(Wait::ForEver),
            5 => Ok(Wait::Briefly),
            _ => Ok(Wait::ForOthers),
        }
    }

    pub async fn misbehave(&self, may_hang: bool) -> Result<(), Failure> {
        match self.draw_fault()? {
            Wait::Not => {}
            Wait::ForEver if may_hang && self.is_stopped => std::future::pending().await,
            Wait::Briefly => sleep(MS).await,
            _ => yield_now().await,
        }
        Ok(())
    }

    /// The same on a blocking thread.
    pub fn misbehave_blocking(&self) -> Result<(), Failure> {
        if !matches!(self.draw_fault()?, Wait::Not) {
            std::thread::yield_now();
        }
        Ok(())
    }

    pub async fn prepare(&self, group: Vec<Data>) -> Result<(), Failure> {
        if self.stuck == Some(Stuck::Prepare) && group[0].token.is_multiple_of(KEYS) {
            let books = &mut *self.books.lock();
            if !books.has_stuck_call {
                books.stuck_keys = group.iter().map(|it| it.token % KEYS).collect();
            }
        }
        self.pass(Stuck::Prepare, group[0]).await;
        self.misbehave(true).await
    }

    /// Waits if this is what is stuck.
    pub async fn pass(&self, what: Stuck, Data { source, token, .. }: Data) {
        let is_first = || !std::mem::replace(&mut self.books.lock().has_stuck_call, true);
        let only_once = !matches!(what, Stuck::Source | Stuck::Batcher);
        if self.stuck == Some(what) && what.holds_up(source, token) && (!only_once || is_first()) {
            let _ = self.is_freed.subscribe().wait_for(|&is_freed| is_freed).await;
        }
    }

    pub fn issue(&self, acker: &Acker<Self>, source: usize) -> Message<Data> {
        let mut books = self.books.lock();
        books.tokens.push((source, 0));
        books.unsettled += 1;
        books.unissued[source] -= 1;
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

    pub fn give_up(&self, token: u64) {
        self.books.lock().given_up.insert(token);
    }

    /// A batcher that keeps the order keys has written something, under this batch key.
    pub fn written(&self, place: (String, u64), data: Data) {
        self.books
            .lock()
            .writes
            .entry((place, data.source, self.key(data)))
            .or_default()
            .push(data);
    }

    /// Something has reached a sink of a pipeline that keeps order.
    pub fn reached_in_order(&self, sink: usize, data: Data) {
        let mut books = self.books.lock();
        if books.restarted.contains(&data.token) {
            return;
        }
        let before = std::mem::replace(&mut books.reached[sink][data.source], data);
        if before > data {
            books.faults.push(format!("{data:?} reached sink {sink} after {before:?}"));
        }
    }

    async fn settle(&self, tokens: Vec<u64>, acked: bool) -> Result<(), AckError> {
        let source = self.books.lock().tokens[tokens[0] as usize].0;
        self.pass(Stuck::Source, Data { source, ..Data::default() }).await;
        for token in tokens {
            let mut books = self.books.lock();
            books.unsettled -= 1;
            books.tokens[token as usize].1 += 1;
            let acked = acked && !books.given_up.contains(&token);
            books.acked.extend(acked.then_some(token));
            if let Some(missing) = books.unhandled(token).filter(|_| acked) {
                books.faults.push(format!("{missing:?} was acked unhandled"));
            }
        }
        self.misbehave(false).await.map_err(AckError::new)
    }
}

impl Books {
    /// Whether every message is settled that need not wait for what is stuck.
    pub fn has_settled_all_but(&self, stuck: Stuck) -> bool {
        let is_due = |source: usize| !stuck.holds_up(source, 1);
        let mut tokens = self.tokens.iter().zip(0..);
        self.unissued.iter().enumerate().all(|(source, &left)| left == 0 || !is_due(source))
            && tokens.all(|(&(source, told), token)| {
                told > 0
                    || stuck.holds_up(source, token)
                    || self.stuck_keys.contains(&(token % KEYS))
            })
    }

    /// A key's writes, if the last of them is older than one whose message was acked.
    pub fn stale_writes(&self) -> Option<&[Data]> {
        let is_acked =
            |it: &&Data| self.acked.contains(&it.token) && !self.acked_early.contains(&it.token);
        let is_stale = |writes: &&Vec<Data>| writes.iter().filter(is_acked).max() > writes.last();
        self.writes.values().find(is_stale).map(Vec::as_slice)
    }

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
    fn begin(&self, data: Data, delivery: u32) -> Turn<'_> {
        let (books, step, key) = (&mut *self.world.books.lock(), self.index, self.world.key(data));
        let latest = std::mem::replace(&mut books.latest[step][data.source][key], data);
        let overlaps = std::mem::replace(&mut books.running[step][key], true);
        if self.ordered && (latest > data || overlaps) {
            books.faults.push(format!("{data:?} ran after or beside {latest:?} in step {step}"));
        }
        let is_restart = books.passed.get(&(0, data)).is_some_and(|&passed| passed < delivery);
        if step == 0 && is_restart && self.world.limits_deliveries {
            books.passed.retain(|(_, passed), _| passed.token != data.token);
            books.restarted.insert(data.token);
        }
        let before = Data { part: data.part / 100_u64.pow(self.flattens), ..data };
        // An output that no batcher accepts is made again by a later delivery.
        let is_repeat = |&passed: &u32| self.sink.is_none() || passed >= delivery;
        if books.passed.get(&(step, data)).is_some_and(is_repeat)
            || step > 0 && !books.passed.contains_key(&(step - 1, before))
        {
            books.faults.push(format!("{data:?} ran in step {step} out of turn"));
        }
        Turn(self, key)
    }

    pub fn handle_blocking(&self, message: &mut Message<Data>) -> Result<Data, Failure> {
        let (data, delivery) = (message.data, message.deliveries());
        let _turn = self.begin(data, delivery);
        self.world.misbehave_blocking()?;
        self.reach_sink(message);
        self.world.books.lock().passed.insert((self.index, data), delivery);
        Ok(data)
    }

    /// True if this step is a sink.
    fn reach_sink(&self, message: &mut Message<Data>) -> bool {
        let Some(sink) = self.sink else { return false };
        self.world.handled(sink, message.data);
        if skips_batch(&message.data) {
            message.skip_batch();
        }
        true
    }

    pub async fn handle(&self, message: &mut Message<Data>) -> Result<Data, Failure> {
        let (world, data, delivery) = (&self.world, message.data, message.deliveries());
        let _turn = self.begin(data, delivery);
        world.pass(Stuck::Handler(self.index), data).await;
        if world.has_waves {
            yield_now().await;
        }
        world.misbehave(true).await?;
        // An early ack would keep its worker while the acknowledger is stuck.
        if self.reach_sink(message)
            && data.token.is_multiple_of(34)
            && world.stuck != Some(Stuck::Source)
        {
            world.books.lock().acked_early.insert(data.token);
            message.ack().await?;
        }
        world.books.lock().passed.insert((self.index, data), delivery);
        Ok(data)
    }
}
