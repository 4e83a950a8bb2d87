//! A pipeline against RabbitMQ under faults. `scripts/soak` runs it.

mod faults;
mod publisher;

use stage_broadway::{Batch, Batcher, Failure, Pipeline, Retry};
use stage_producers::rabbitmq::{Connection, Options, RabbitMq};
use std::{
    error::Error,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::{Instant, sleep};

const QUEUE: &str = "soak";
const SECOND: Duration = Duration::from_secs(1);

fn misbehave(odds: u32) -> Result<(), Failure> {
    match fastrand::u32(..odds) {
        0 => std::panic::resume_unwind(Box::new("a planned panic")),
        1..5 => Err("a planned error".into()),
        _ => Ok(()),
    }
}

fn resident_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .split_whitespace()
        .skip_while(|word| *word != "VmRSS:")
        .nth(1)
        .map_or(0, |it| it.parse().unwrap_or(0))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let seconds: u32 = std::env::args().nth(1).ok_or("give the seconds to run")?.parse()?;
    let (url, end) = (std::env::var("STAGE_AMQP_URL")?, Instant::now() + SECOND * seconds);
    // How often each id was stored. It is filled in now, so that it does not count as growth.
    let stored = Arc::new(Mutex::new(vec![1_u8; (seconds * publisher::PER_SECOND) as usize]));
    stored.lock().unwrap().fill(0);

    publisher::connect(&url).await?;
    let (proxy, counts) = (faults::Proxy::start(&url).await?, stored.clone());
    let store = Batcher::new("store", async move |batch: &mut Batch<usize>| {
        misbehave(200)?;
        let mut counts = counts.lock().unwrap();
        batch.iter().for_each(|&id| counts[id] = counts[id].saturating_add(1));
        Ok(())
    });
    let connection = Connection::from(&url).port(proxy.port);
    let pipeline = Pipeline::builder("soak")
        .producer(RabbitMq::new(
            Options::new().connection(connection).queue(QUEUE).backoff_max(SECOND * 2),
        ))
        .process(async |message| {
            sleep(Duration::from_millis(fastrand::u64(..3))).await;
            misbehave(100)?;
            Ok(str::from_utf8(&message.data.body)?.parse()?)
        })
        .concurrency(32)
        .retry(Retry::attempts(2))
        .batcher(store.timeout(SECOND / 10))
        .start()
        .await?;

    let memory = async {
        let mut samples = Vec::new();
        while Instant::now() < end {
            sleep(SECOND).await;
            samples.push(resident_kib());
        }
        samples
    };
    let (published, faults, memory) =
        tokio::join!(publisher::run(&url, seconds, end), proxy.inflict_until(end), memory);
    let missing =
        || stored.lock().unwrap()[..published].iter().filter(|&&count| count == 0).count();
    while missing() > 0 && end.elapsed() < SECOND * 120 {
        sleep(SECOND).await;
    }
    let report = pipeline.shutdown().await?;

    let ((cuts, kills), repeated) =
        (faults?, stored.lock().unwrap().iter().filter(|&&count| count > 1).count());
    let peaks =
        memory.chunks(memory.len().div_ceil(2)).map(|half| half.iter().copied().max().unwrap_or(0));
    let [early, late] = Vec::from_iter(peaks)[..] else {
        return Err("the run was too short".into());
    };
    println!("{published} published, {} missing, {repeated} stored more than once", missing());
    println!("{cuts} cut connections, {kills} killed brokers; {report:?}");
    println!("peak memory: {early} KiB in the first half, {late} KiB in the second");
    if published == 0 || missing() > 0 || late > early + early / 4 {
        return Err("the soak has failed".into());
    }
    Ok(())
}
