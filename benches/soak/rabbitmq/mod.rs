//! One pipeline, with cut connections and killed brokers.

mod faults;
mod publisher;

use crate::{PER_SECOND, SECOND, check_memory, memory_until, misbehave};
use stage_broadway::{Batch, Batcher, Pipeline, Retry};
use stage_producers::rabbitmq::{Connection, Options, RabbitMq};
use std::{
    error::Error,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::{Instant, sleep};

const QUEUE: &str = "soak";

pub async fn run(seconds: u32) -> Result<(), Box<dyn Error>> {
    let (url, end) = (std::env::var("STAGE_AMQP_URL")?, Instant::now() + SECOND * seconds);
    // How often each id was stored. It is filled in now, so that it does not count as growth.
    let stored = Arc::new(Mutex::new(vec![1_u8; (seconds * PER_SECOND) as usize]));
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

    let (published, faults, memory) = tokio::join!(
        publisher::run(&url, seconds, end),
        proxy.inflict_until(end),
        memory_until(end)
    );
    let missing =
        || stored.lock().unwrap()[..published].iter().filter(|&&count| count == 0).count();
    while missing() > 0 && end.elapsed() < SECOND * 120 {
        sleep(SECOND).await;
    }
    let report = pipeline.shutdown().await?;

    let ((cuts, kills), repeated) =
        (faults?, stored.lock().unwrap().iter().filter(|&&count| count > 1).count());
    println!("{published} published, {} missing, {repeated} stored more than once", missing());
    println!("{cuts} cut connections, {kills} killed brokers; {report:?}");
    check_memory(&memory)?;
    if published == 0 || missing() > 0 { Err("messages are missing".into()) } else { Ok(()) }
}
