//! Batchers with many batches. Each batch has one message.

use crate::lots;
use stage_benches::subjects::{acked, batcher, doubling, scramble};
use stage_broadway::{Batch, Batcher, Retry};
use stage_core::Failure;
use std::time::Duration;

/// `count` keyed batches are open when the input ends.
pub async fn open(events: u64, count: u64) -> u64 {
    let mut arrived = 0;
    for lot in lots(events, count) {
        let keyed = batcher().key(|&n| n).timeout(Duration::from_secs(600));
        let budget = 2 * count as usize;
        arrived += acked(lot, |it| doubling(it).max_in_flight(budget).batcher(keyed)).await;
    }
    arrived
}

/// The one handler is slower than the step, so a budget of `count` fills with closed batches.
pub async fn closed(events: u64, count: u64) -> u64 {
    let give_way = async |_: &mut Batch<u64>| {
        tokio::task::yield_now().await;
        Ok(())
    };
    let single = Batcher::new("single", give_way).key(|&n| n).size(1).concurrency(1);
    acked(events, |it| doubling(it).max_in_flight(count as usize).batcher(single)).await
}

/// Each batch fails once, and up to `count` wait for their second try.
///
/// The delays grow with `count`, so that the waiting alone allows the same rate at either size.
pub async fn retrying(events: u64, count: u64) -> u64 {
    let fail_once = async move |batch: &mut Batch<u64>| {
        if batch.attempt() > 1 {
            return Ok(());
        }
        let micros = scramble(batch.iter().sum()) % (4 * count);
        Err(Failure::retry_after("busy", Duration::from_micros(1 + micros)))
    };
    let single = Batcher::new("single", fail_once).size(1).retry(Retry::attempts(2));
    acked(events, |it| doubling(it).max_in_flight(count as usize).batcher(single)).await
}
