//! Three consumers of one group that come and go, and killed brokers.

use crate::{PER_SECOND, SECOND, check_memory, memory_until, misbehave, restart};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use stage_broadway::{Batch, Batcher, Failure, Pipeline, Retry};
use stage_producers::{
    kafka::{self, Delivery, Kafka, Options},
    publish::{Outgoing, Publisher},
};
use std::{
    error::Error,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::{Instant, sleep};

const TOPIC: &str = "soak";
/// An id's key is its remainder by this.
const KEYS: usize = 500;
const GROUP: usize = 200;

#[derive(Default)]
struct Store {
    /// How often each id was stored.
    counts: Vec<u8>,
    /// Ids that were stored before the previous one of their key had ever been.
    out_of_order: usize,
}

impl Store {
    fn add(&mut self, id: usize) {
        self.out_of_order += usize::from(id >= KEYS && self.counts[id - KEYS] == 0);
        self.counts[id] = self.counts[id].saturating_add(1);
    }
}

async fn consumer(
    options: Options,
    store: Arc<Mutex<Store>>,
) -> Result<Pipeline<Delivery>, Failure> {
    let batcher = Batcher::new("store", async move |batch: &mut Batch<usize>| {
        misbehave(200)?;
        let mut store = store.lock().unwrap();
        batch.iter().for_each(|&id| store.add(id));
        Ok(())
    });
    let pipeline =
        Pipeline::builder("soak").producer(Kafka::new(options)).process(async |message| {
            sleep(Duration::from_millis(fastrand::u64(..3))).await;
            misbehave(100)?;
            Ok(str::from_utf8(message.data.payload().unwrap_or_default())?.parse()?)
        });
    let pipeline = pipeline.concurrency(32).retry(Retry::attempts(2));
    Ok(pipeline.batcher(batcher.timeout(SECOND / 10)).start().await?)
}

/// Publishes ids from 0 up, each until the broker has confirmed it. Gives how many that has.
async fn publish(publisher: &Publisher, most: usize, end: Instant) -> usize {
    let mut confirmed = 0;
    while Instant::now() < end && confirmed < most {
        let pace = sleep(SECOND * GROUP as u32 / PER_SECOND);
        let message = |id: usize| Outgoing::new(id.to_string()).with_key((id % KEYS).to_string());
        let results = publisher.publish_many((confirmed..confirmed + GROUP).map(message)).await;
        confirmed += if results.iter().all(Result::is_ok) { GROUP } else { 0 };
        pace.await;
    }
    confirmed
}

pub async fn run(seconds: u32) -> Result<(), Box<dyn Error>> {
    let (brokers, end) = (std::env::var("STAGE_KAFKA_BROKERS")?, Instant::now() + SECOND * seconds);
    // A plain client must not be the first to use OpenSSL; see "Exiting" in docs/kafka.md.
    openssl_sys::init();
    let admin: AdminClient<_> =
        rdkafka::ClientConfig::new().set("bootstrap.servers", &brokers).create()?;
    admin
        .create_topics([&NewTopic::new(TOPIC, 6, TopicReplication::Fixed(1))], &AdminOptions::new())
        .await?;
    sleep(SECOND).await;
    let options =
        Options::new().brokers(brokers).group(TOPIC).topic(TOPIC).requeue_min(SECOND / 10);
    // It is filled in now, so that it does not count as growth.
    let most = (seconds * PER_SECOND) as usize;
    let store = Arc::new(Mutex::new(Store { counts: vec![1; most], out_of_order: 0 }));
    store.lock().unwrap().counts.fill(0);

    let start = || consumer(options.clone(), store.clone());
    let mut consumers = vec![start().await?, start().await?, start().await?];
    let faults = async {
        let (mut stops, mut kills) = (0, 0);
        while Instant::now() + SECOND * 25 < end {
            sleep(SECOND * fastrand::u32(3..8)).await;
            if (stops + kills) % 6 == 5 {
                restart("kafka").await?;
                kills += 1;
                continue;
            }
            let leaving = consumers.swap_remove(fastrand::usize(..3));
            if fastrand::bool() {
                leaving.abort()
            } else {
                leaving.stop()
            }
            leaving.join().await?;
            sleep(SECOND * fastrand::u32(..4)).await;
            consumers.push(start().await?);
            stops += 1;
        }
        Ok::<_, Failure>((stops, kills))
    };
    let publisher = kafka::publisher(options.clone())?;
    let (published, faults, memory) =
        tokio::join!(publish(&publisher, most, end), faults, memory_until(end));
    let count = |is: fn(u8) -> bool| {
        store.lock().unwrap().counts[..published].iter().filter(|&&it| is(it)).count()
    };
    while count(|it| it == 0) > 0 && end.elapsed() < SECOND * 120 {
        sleep(SECOND).await;
    }
    for consumer in consumers {
        consumer.shutdown().await?;
    }

    let ((stops, kills), missing, repeated) = (faults?, count(|it| it == 0), count(|it| it > 1));
    let out_of_order = store.lock().unwrap().out_of_order;
    println!("{published} published, {missing} missing, {repeated} stored more than once");
    println!("{out_of_order} out of order; {stops} consumers replaced, {kills} killed brokers");
    check_memory(&memory)?;
    if published == 0 || missing + out_of_order > 0 {
        Err("records are missing or out of order".into())
    } else {
        Ok(())
    }
}
