use parking_lot::Mutex;
use stage_core::{
    AckError, Acknowledger, Consumer, Emitter, Events, Failure, Flow, Producer, async_trait,
};
use std::{io, ops::Range, sync::Arc, time::Duration};

pub const SECOND: Duration = Duration::from_secs(1);

/// Lets every task run until all of them wait. Time is paused, so this takes none.
pub async fn quiesce() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// A list that clones share.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Log<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn push(&self, entry: T) {
        self.0.lock().push(entry);
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock())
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
    let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
    let _guard = tracing::subscriber::set_default(subscriber);
    test.await;
    String::from_utf8(bytes.take()).unwrap()
}

/// Emits a range, and notes each demand that it is shown.
pub struct Numbers {
    pub left: Range<u64>,
    pub demands: Vec<usize>,
}

pub fn numbers(left: Range<u64>) -> Numbers {
    Numbers { left, demands: Vec::new() }
}

impl Producer for Numbers {
    type Event = u64;

    async fn handle_demand(&mut self, n: usize, out: &mut Emitter<u64>) -> Result<Flow, Failure> {
        self.demands.push(n);
        out.extend(self.left.by_ref().take(n));
        Ok(if self.left.is_empty() { Flow::Done } else { Flow::Continue })
    }
}

/// Keeps each group that it is given.
#[derive(Debug, Default)]
pub struct Collect(pub Vec<Vec<u64>>);

impl Consumer for Collect {
    type Event = u64;

    async fn handle_events(&mut self, events: Events<'_, u64>) -> Result<(), Failure> {
        self.0.push(events.collect());
        Ok(())
    }
}

/// Writes down each call, takes `delay` over it, and fails on the token 13.
pub struct Recorder {
    pub calls: Log<String>,
    pub delay: Duration,
}

impl Recorder {
    async fn record(&self, call: String, tokens: Vec<u32>) -> Result<(), AckError> {
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }
        self.calls.push(format!("{call} {tokens:?}"));
        if tokens.contains(&13) { Err(AckError::new("unlucky").for_tokens([13])) } else { Ok(()) }
    }
}

#[async_trait]
impl Acknowledger for Recorder {
    type Token = u32;

    async fn ack(&self, tokens: Vec<u32>) -> Result<(), AckError> {
        self.record("ack".into(), tokens).await
    }

    async fn reject(&self, tokens: Vec<u32>) -> Result<(), AckError> {
        self.record("reject".into(), tokens).await
    }

    async fn requeue(&self, tokens: Vec<u32>, delay: Duration) -> Result<(), AckError> {
        self.record(format!("requeue {delay:?}"), tokens).await
    }
}

pub fn recorder(delay: Duration) -> (stage_core::Acker<Recorder>, Log<String>) {
    let calls = Log::new();
    (stage_core::Acker::new(Recorder { calls: calls.clone(), delay }), calls)
}

/// Panics when it is dropped.
#[derive(Clone, Debug)]
pub struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        std::panic::resume_unwind(Box::new("in a destructor"));
    }
}

/// Fails instead of hanging. Time is paused, so the wait takes none.
pub async fn soon<F: Future>(future: F) -> F::Output {
    tokio::time::timeout(3600 * SECOND, future).await.expect("it hangs")
}
