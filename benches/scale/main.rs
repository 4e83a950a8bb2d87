//! Whether the cost of a message stays flat at ten times the usual size.
//!
//! Each workload takes the number of events and the size, and says how many events arrived.

mod batches;
mod failures;
mod pipelines;
mod queues;
mod stages;

use stage_benches::race::{self, Contender, Workload, timed};
use std::time::Duration;

/// A workload that is timed from start to end.
fn workload<F: Future<Output = u64> + Send + 'static>(
    name: &'static str,
    events: u64,
    usual: u64,
    run: fn(u64, u64) -> F,
) -> Workload {
    self_timed(name, events, usual, move |events, size| timed(run(events, size)))
}

/// A workload that has something to prepare first.
fn self_timed<F: Future<Output = (u64, Duration)> + Send + 'static>(
    name: &'static str,
    events: u64,
    usual: u64,
    run: impl Fn(u64, u64) -> F + Copy + 'static,
) -> Workload {
    let sized = |name, size| Contender::self_timed(name, move |events| run(events, size));
    Workload {
        name,
        events: Some(events),
        contenders: vec![sized("tenfold", usual * 10), sized("usual", usual).target(0.7)],
    }
}

/// Divides `events` into lots of `size`, for work that can only be had by repeating it.
fn lots(events: u64, size: u64) -> impl Iterator<Item = u64> {
    (0..events).step_by(size as usize).map(move |done| size.min(events - done))
}

/// Waits for something that no future announces. If events were lost, it fails instead of hanging.
async fn until(done: impl Fn() -> bool) {
    let wait = async move {
        while !done() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), wait).await.expect("every event arrives");
}

fn main() {
    race::run(vec![
        workload("handlers", 2_000_000, 1000, pipelines::handlers),
        workload("keys", 3_000_000, 10_000, pipelines::keys),
        workload("subscribers", 50_000_000, 100, stages::subscribers),
        workload("pipelines", 10_000_000, 100, pipelines::pipelines),
        workload("steps", 12_000_000, 4, pipelines::steps),
        workload("broadcast", 2_000_000, 100, stages::broadcast),
        workload("idle_producers", 2_000_000, 50, stages::idle_producers),
        workload("poppers", 500_000, 200, queues::poppers),
        workload("pushers", 500_000, 200, queues::pushers),
        workload("cancelled_waiters", 1_000_000, 500, queues::cancelled_waiters),
        workload("waiting_streams", 500_000, 500, queues::waiting_streams),
        workload("open_batches", 100_000, 1000, batches::open),
        workload("closed_batches", 100_000, 1000, batches::closed),
        workload("retrying_batches", 50_000, 1000, batches::retrying),
        self_timed("requeues", 50_000, 500, failures::requeues),
        workload("failed_parts", 50_000, 500, failures::failed_parts),
        self_timed("idle_sources", 1_000_000, 50, pipelines::idle_sources),
        self_timed("ended_sources", 1_000_000, 50, pipelines::ended_sources),
    ]);
}
