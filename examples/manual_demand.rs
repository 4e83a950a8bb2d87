//! A consumer that gets events only when another task asks for them.

use stage_core::{Demand, consumer, consumer_fn};
use std::time::Duration;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let numbers = stage_core::producer(stage_producers::iter(1..)).start().await?;
    let print = consumer_fn(|n: u32| async move {
        println!("got {n}");
        Ok(())
    });
    let printer = consumer(print).start().await?;
    let subscription = printer.subscribe_to(&numbers, Demand::manual())?;
    for count in 1..=3 {
        println!("asking for {count}");
        subscription.ask(count);
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
    printer.shutdown().await?;
    Ok(())
}
