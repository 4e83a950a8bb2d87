use parking_lot::Mutex;
use stage_broadway::{
    AckError, Acker, Acknowledger, Action, Batch, Batcher, Message, Pipeline, PipelineBuilder,
    Producer, Trigger, async_trait,
};
use std::{io, sync::Arc, time::Duration};
use tokio::time::sleep;

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

/// Lets every task run until all of them wait. Time is paused, so this takes none.
pub async fn quiesce() {
    sleep(Duration::from_millis(1)).await;
}

/// How many seeds a random test runs: so many, unless `STAGE_CHAOS_SEEDS` says otherwise.
pub fn seeds(usual: u64) -> u64 {
    std::env::var("STAGE_CHAOS_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

/// A producer of so many numbers a second from `first` on, with nothing to acknowledge.
pub fn paced(first: u64, per_second: u32) -> impl Producer<Event = Message<u64>> {
    use futures::{StreamExt, stream};
    let began = tokio::time::Instant::now();
    let numbers = stream::iter(0..).then(move |n| async move {
        tokio::time::sleep_until(began + SECOND * n / per_second).await;
        first + u64::from(n)
    });
    stage_producers::stream(numbers).map(Message::new)
}

/// A list that clones share.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Log<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn push(&self, entry: T) {
        self.0.lock().push(entry);
    }

    pub fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub fn all(&self) -> Vec<T> {
        self.0.lock().clone()
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl io::Write for Log<u8> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs `test` and gives what it logged.
pub async fn logged(test: impl Future<Output = ()>) -> String {
    // With only one subscriber about, `tracing` caches what other threads' lack of one says.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let bytes = Log::new();
    let writer = bytes.clone();
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(move || writer.clone());
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    test.await;
    String::from_utf8(bytes.all()).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Told {
    Ack,
    Reject,
    Requeue,
    Release,
}

/// Writes down what it is told about each token, after `delay`. It fails on `broken`.
#[derive(Clone)]
pub struct Recorder {
    pub told: Log<(u64, Told)>,
    pub delay: Duration,
    pub broken: Option<u64>,
    pub overlaps: bool,
    pub restores_order: bool,
    pub hook: Option<Arc<dyn Fn() + Send + Sync>>,
}

impl Recorder {
    pub fn new() -> Self {
        Self {
            told: Log::new(),
            delay: Duration::ZERO,
            broken: None,
            overlaps: false,
            restores_order: true,
            hook: None,
        }
    }

    /// The tokens about which it was told this, in the order told.
    pub fn tokens(&self, what: Told) -> Vec<u64> {
        self.told.all().into_iter().filter(|told| told.1 == what).map(|told| told.0).collect()
    }

    /// It delivers nothing again, so a failure is rejected. The default policy has its tests in `policy`.
    pub fn acker(&self) -> Acker<Self> {
        Acker::new(self.clone()).on_failure(Action::Reject)
    }

    /// A producer of messages whose data and token are these numbers.
    pub fn source<I>(&self, numbers: I) -> impl Producer<Event = Message<u64>> + use<I>
    where
        I: IntoIterator<Item = u64, IntoIter: Send + 'static>,
    {
        let acker = self.acker();
        stage_producers::iter(numbers).map(move |n| acker.message(n, n))
    }

    pub fn pipeline<I>(&self, numbers: I) -> PipelineBuilder<u64>
    where
        I: IntoIterator<Item = u64, IntoIter: Send + 'static> + 'static,
    {
        Pipeline::builder("test").producer(self.source(numbers))
    }

    /// A pipeline whose source requeues failures, and orders by the hundreds of a number.
    pub fn ordered_pipeline(&self, numbers: &[u64]) -> PipelineBuilder<u64> {
        let acker = self.acker().on_failure(Action::Requeue);
        let message = move |n| acker.message(n, n).with_order_key(n / 100);
        Pipeline::builder("test").producer(stage_producers::iter(numbers.to_vec()).map(message))
    }

    async fn record(&self, what: Told, tokens: Vec<u64>) -> Result<(), AckError> {
        self.hook.iter().for_each(|hook| hook());
        if !self.delay.is_zero() {
            sleep(self.delay).await;
        }
        tokens.iter().for_each(|&token| self.told.push((token, what)));
        match self.broken.filter(|broken| tokens.contains(broken)) {
            Some(token) => Err(AckError::new("broken token").for_tokens([token])),
            None => Ok(()),
        }
    }
}

#[async_trait]
impl Acknowledger for Recorder {
    type Token = u64;

    async fn ack(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.record(Told::Ack, tokens).await
    }

    async fn reject(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.record(Told::Reject, tokens).await
    }

    async fn requeue(&self, tokens: Vec<u64>, _: Duration) -> Result<(), AckError> {
        self.record(Told::Requeue, tokens).await
    }

    async fn release(&self, tokens: Vec<u64>) -> Result<(), AckError> {
        self.record(Told::Release, tokens).await
    }

    fn calls_may_overlap(&self) -> bool {
        self.overlaps
    }

    fn restores_order(&self) -> bool {
        self.restores_order
    }
}

/// A producer of these numbers, with nothing to acknowledge, that then waits for good.
pub fn then_silence(numbers: Vec<u64>) -> impl Producer<Event = Message<u64>> {
    use futures::{StreamExt, stream};
    stage_producers::stream(stream::iter(numbers).chain(stream::pending())).map(Message::new)
}

pub type Batches = Log<(Vec<u64>, Trigger)>;

/// A batcher that writes down its batches.
pub fn collecting(name: &str) -> (Batcher<u64>, Batches) {
    let batches = Log::new();
    let log = batches.clone();
    let batcher = Batcher::new(name, async move |batch: &mut Batch<u64>| {
        log.push((batch.to_vec(), batch.trigger()));
        Ok(())
    });
    (batcher, batches)
}

pub async fn pass(message: &mut Message<u64>) -> Result<u64, stage_broadway::Failure> {
    Ok(message.data)
}

pub async fn slow(message: &mut Message<u64>) -> Result<u64, stage_broadway::Failure> {
    sleep(SECOND).await;
    Ok(message.data)
}

/// Counts how many are inside at once.
#[derive(Clone, Default)]
pub struct Gauge(Arc<Mutex<(usize, usize)>>);

impl Gauge {
    pub async fn during(&self, time: Duration) {
        {
            let (now, peak) = &mut *self.0.lock();
            *now += 1;
            *peak = (*peak).max(*now);
        }
        sleep(time).await;
        self.0.lock().0 -= 1;
    }

    /// The most since the last call.
    pub fn peak(&self) -> usize {
        std::mem::take(&mut self.0.lock().1)
    }
}

/// Blocks the thread until `done`, and says whether that came.
pub fn block_until(done: impl Fn() -> bool) -> bool {
    let began = std::time::Instant::now();
    while !done() && began.elapsed() < Duration::from_secs(60) {
        std::thread::yield_now();
    }
    done()
}
