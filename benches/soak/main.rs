//! Pipelines against a broker under faults. `scripts/soak` runs it.

mod kafka;
mod rabbitmq;

use stage_broadway::Failure;
use std::{error::Error, io, time::Duration};
use tokio::{
    process::Command,
    time::{Instant, sleep},
};

const SECOND: Duration = Duration::from_secs(1);
const PER_SECOND: u32 = 2000;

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

/// The resident memory, each second.
async fn memory_until(end: Instant) -> Vec<u64> {
    let mut samples = Vec::new();
    while Instant::now() < end {
        sleep(SECOND).await;
        samples.push(resident_kib());
    }
    samples
}

fn check_memory(samples: &[u64]) -> Result<(), Box<dyn Error>> {
    let (early, late) = samples.split_at(samples.len().div_ceil(2));
    let (early, late) = early.iter().max().zip(late.iter().max()).ok_or("the run was too short")?;
    println!("peak memory: {early} KiB in the first half, {late} KiB in the second");
    if *late > early + early / 4 { Err("the memory has grown".into()) } else { Ok(()) }
}

/// Kills a broker, and starts it again.
async fn restart(broker: &str) -> io::Result<()> {
    for command in ["kill", "start"] {
        if !Command::new("scripts/brokers").args([command, broker]).status().await?.success() {
            return Err(io::Error::other("the broker could not be restarted"));
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let usage = "give the seconds to run, and `kafka` or `rabbitmq`";
    let seconds = std::env::args().nth(1).ok_or(usage)?.parse()?;
    match std::env::args().nth(2).as_deref() {
        Some("kafka") => kafka::run(seconds).await,
        Some("rabbitmq") => rabbitmq::run(seconds).await,
        _ => Err(usage.into()),
    }
}
