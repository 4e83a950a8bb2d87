//! Two consumers of the same events, one of which selects some.

use stage_core::{Demand, consumer, consumer_fn, dispatch::Broadcast};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let print = |name| {
        consumer(consumer_fn(move |n: u32| async move {
            println!("{name}: {n}");
            Ok(())
        }))
    };
    // Paused, so that the first subscriber does not get everything before the second has joined.
    let numbers = stage_core::producer(stage_producers::iter(1..=4))
        .dispatcher(Broadcast::new())
        .paused()
        .start()
        .await?;
    let all = print("all").subscribe_to(&numbers, Demand::default()).start().await?;
    let even = Demand::default().selector(|n| n % 2 == 0);
    let even = print("even").subscribe_to(&numbers, even).start().await?;
    numbers.resume();
    tokio::try_join!(all.join(), even.join())?;
    Ok(())
}
