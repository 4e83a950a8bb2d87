use futures::{StreamExt, stream};
use stage_broadway::{Batch, Batcher, Message, Pipeline, PipelineError, Producer};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The step whose concurrency the keys change.
pub const LOOK_UP: &str = "look-up";

/// How many milliseconds each step takes for a while.
pub struct Phase {
    pub story: &'static str,
    ten_arrivals: u64,
    looking_up: u64,
    storing: u64,
}

const PHASES: [Phase; 3] = [
    Phase { story: "a quiet hour", ten_arrivals: 40, looking_up: 4, storing: 10 },
    Phase { story: "a rush, and slow look-ups", ten_arrivals: 4, looking_up: 30, storing: 10 },
    Phase { story: "a rush, and a slow database", ten_arrivals: 4, looking_up: 2, storing: 120 },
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

    pub async fn pipeline(self) -> Result<Pipeline<u64>, PipelineError> {
        let pause = |millis| sleep(Duration::from_millis(millis));
        let orders = stream::iter(0_u64..).then(move |n| async move {
            if n % 10 == 0 {
                pause(self.phase().ten_arrivals).await;
            }
            n
        });
        let store = Batcher::new("database", async move |_: &mut Batch<u64>| {
            pause(self.phase().storing).await;
            Ok(())
        });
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
            .concurrency(8)
            .batcher(store.size(50).timeout(Duration::from_millis(300)))
            .failure_handler(async |_, _| Ok(()))
            .stop_on_signal()
            .start()
            .await
    }
}
