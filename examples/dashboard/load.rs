use futures::{StreamExt, stream};
use stage_broadway::{
    Backoff, Batch, Batcher, CircuitBreaker, Message, Pipeline, PipelineBuilder, Producer, Retry,
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The step whose concurrency tunes itself, until a key fixes it.
pub const LOOK_UP: &str = "look-up";

/// How many milliseconds each step takes for a while.
pub struct Phase {
    pub story: &'static str,
    ten_arrivals: u64,
    looking_up: u64,
    /// `None` while the database is down.
    storing: Option<u64>,
}

const PHASES: [Phase; 4] = [
    Phase { story: "a quiet hour", ten_arrivals: 40, looking_up: 4, storing: Some(10) },
    Phase {
        story: "a rush, and slow look-ups",
        ten_arrivals: 4,
        looking_up: 30,
        storing: Some(10),
    },
    Phase {
        story: "a rush, and a slow database",
        ten_arrivals: 4,
        looking_up: 2,
        storing: Some(120),
    },
    Phase { story: "the database is down", ten_arrivals: 40, looking_up: 4, storing: None },
];

/// A made-up workload that moves on to its next phase every eight seconds.
#[derive(Clone, Copy)]
pub struct Load(Instant);

impl Load {
    pub fn begin() -> Self {
        Self(Instant::now())
    }

    pub fn phase(self) -> &'static Phase {
        &PHASES[self.0.elapsed().as_secs() as usize / 8 % PHASES.len()]
    }

    pub fn pipeline(self) -> PipelineBuilder<u64, u64> {
        let pause = |millis| sleep(Duration::from_millis(millis));
        let orders = stream::iter(0_u64..).then(move |n| async move {
            if n % 10 == 0 {
                pause(self.phase().ten_arrivals).await;
            }
            n
        });
        let store = Batcher::new("database", async move |_: &mut Batch<u64>| {
            pause(self.phase().storing.ok_or("connection refused")?).await;
            Ok(())
        });
        let probes =
            Backoff::random_exponential(Duration::from_millis(250), Duration::from_secs(1));
        let store = store
            .retry(Retry::attempts(5))
            .circuit_breaker(CircuitBreaker::after(3).backoff(probes));
        Pipeline::builder("orders")
            .producer(stage_producers::stream(orders).map(Message::new))
            .process(async move |message| {
                pause(1).await;
                Ok(message.data)
            })
            .concurrency(8)
            .then(LOOK_UP, async move |message| {
                pause(self.phase().looking_up).await;
                if message.data % 97 == 0 { Err("out of stock".into()) } else { Ok(message.data) }
            })
            .adaptive_concurrency(4, 32)
            .batcher(store.size(50).timeout(Duration::from_millis(300)))
    }
}
