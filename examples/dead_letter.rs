//! Transient failures are tried again. What fails for good goes to a dead-letter queue.

use stage_broadway::{DeadLetter, Failure, Message, Pipeline};
use stage_producers::BlockingQueue;
use std::time::Duration;

async fn charge(order: &mut Message<&'static str>) -> Result<(), Failure> {
    match order.data {
        "invalid" => Err(Failure::permanent("no such card")),
        "flaky" if order.deliveries() == 1 => Err("the bank timed out".into()),
        // This looks transient. It is given up because it keeps failing while others succeed.
        "hopeless" => Err("the bank cannot answer".into()),
        name => {
            println!("charged {name} on try {}", order.deliveries());
            Ok(())
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (orders, dead_letters) = (BlockingQueue::bounded(100)?, BlockingQueue::unbounded());
    orders.push_many(["fine", "flaky", "invalid", "hopeless"]).await?;
    orders.close();

    let dead = dead_letters.clone();
    let pipeline = Pipeline::builder("orders")
        // With the default delays, this would take minutes.
        .producer(orders.acking_producer().requeue_max(Duration::from_millis(100)))
        .process(charge)
        // An order leaves its source only after this has succeeded, so it is never in neither queue.
        .dead_letters(move |order: &&'static str, letter: &DeadLetter| {
            let (dead, entry) = (dead.clone(), (*order, letter.clone()));
            async move { Ok(dead.push(entry).await?) }
        })
        .start()
        .await?;
    pipeline.join().await?;

    while let Ok((name, letter)) = dead_letters.try_pop() {
        let (origin, tries, failure) = (letter.origin(), letter.deliveries(), letter.failure());
        println!("{origin}: gave up on {name} after try {tries}: {failure}");
    }
    Ok(())
}
