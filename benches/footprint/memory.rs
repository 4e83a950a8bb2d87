//! Allocations per event, and the peak of resident memory.

use stage_benches::{
    race::{is_tiny, runtime},
    subjects::{acked, batcher, chain, doubling},
};
use stage_broadway::{Batch, Batcher};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use std::{alloc::System, env, process::Command, time::Duration};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// A run of twice the length has the same start and end, so the difference is the warm part.
fn allocations<F: Future<Output = u64>>(name: &str, run: impl Fn(u64) -> F) {
    let (runtime, events) = (runtime().build().unwrap(), if is_tiny() { 1000 } else { 2_000_000 });
    let [short, long] = [events, events * 2].map(|events| {
        let before = ALLOCATOR.stats();
        assert_eq!(runtime.block_on(run(events)), events);
        let change = ALLOCATOR.stats() - before;
        change.allocations + change.reallocations
    });
    println!(
        "allocations per event, {name}: {:.4}",
        long.saturating_sub(short) as f64 / events as f64
    );
}

pub fn report_allocations() {
    allocations("chain", |events| chain(events, 1000));
    allocations("process", |events| acked(events, doubling));
    allocations("batch", |events| acked(events, |it| doubling(it).batcher(batcher())));
}

/// A peak never falls, so each is measured in a process of its own.
pub fn report_peaks() {
    for keys in ["no keys", "distinct keys", "parts of one message"] {
        let sizes = if is_tiny() { [1000, 10_000] } else { [1_000_000, 10_000_000] };
        let [small, large] = sizes.map(|events| {
            let child = Command::new(env::current_exe().unwrap())
                .args(["--peak", keys, &events.to_string()])
                .output();
            String::from_utf8(child.unwrap().stdout).unwrap().trim().parse::<f64>().unwrap()
        });
        println!(
            "peak memory, {keys}: {small} KiB at {}, {large} KiB at {}, ratio {:.2}",
            sizes[0],
            sizes[1],
            large / small
        );
    }
}

/// If this process was started to measure a peak, does so, and returns true.
pub fn serve_as_child() -> bool {
    let args = Vec::from_iter(env::args().skip_while(|arg| arg != "--peak"));
    let [_, keys, events] = &args[..] else { return false };
    let events = events.parse().unwrap();
    let slow_sink = Batcher::new("slow", async |_: &mut Batch<u64>| {
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(())
    });
    let (runtime, slow_sink) = (runtime().build().unwrap(), slow_sink.size(2000));
    if keys == "parts of one message" {
        let run = acked(1, |it| {
            let parts = it.process(async move |_| Ok(0..events)).flatten();
            parts.then("double", async |part| Ok(part.data * 2)).concurrency(4).batcher(slow_sink)
        });
        assert_eq!(runtime.block_on(run), 1);
    } else {
        let run = acked(events, |it| {
            let it = doubling(it).batcher(slow_sink);
            if keys == "no keys" { it } else { it.ordered_by(|message| message.data) }
        });
        assert_eq!(runtime.block_on(run), events);
    }
    let status = std::fs::read_to_string("/proc/self/status")
        .expect("peak memory is read from Linux's /proc");
    println!("{}", status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap());
    true
}
