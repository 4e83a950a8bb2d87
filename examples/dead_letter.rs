//! Transient failures are tried again. What fails for good goes to a dead-letter queue.

use stage_broadway::{Failure, Message, Pipeline, Retry};
use stage_producers::BlockingQueue;

async fn charge(order: &mut Message<&'static str>) -> Result<(), Failure> {
    match order.data {
        "invalid" => Err(Failure::permanent("no such card")),
        "flaky" if order.attempt() == 1 => Err("the bank timed out".into()),
        "hopeless" => Err("the bank is down".into()),
        name => {
            println!("charged {name} on try {}", order.attempt());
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
        .producer(orders.acking_producer())
        .process(charge)
        .retry(Retry::attempts(3))
        // The source hears of the failure only after this returns, so the order is never in neither
        // queue.
        .failure_handler(async move |order, failure| {
            Ok(dead.push((order.data, order.attempt(), failure)).await?)
        })
        .start()
        .await?;
    pipeline.join().await?;

    while let Ok((name, tries, failure)) = dead_letters.try_pop() {
        println!("gave up on {name} after try {tries}: {failure}");
    }
    Ok(())
}
