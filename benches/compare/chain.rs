//! Producer, doubler and sum, each a task.

use stage_benches::{
    race::{Contender, Workload},
    subjects::{chain, count_of},
};
use std::hint::black_box;
use tokio::sync::mpsc;

async fn tokio_mpsc(events: u64, capacity: usize) -> u64 {
    let ((source, mut numbers), (doubler, mut doubled)) =
        (mpsc::channel(capacity), mpsc::channel(capacity));
    tokio::spawn(async move {
        for n in 0..events {
            source.send(n).await.unwrap();
        }
    });
    tokio::spawn(async move {
        while let Some(n) = numbers.recv().await {
            doubler.send(n * 2).await.unwrap();
        }
    });
    let mut sum = 0;
    while let Some(n) = doubled.recv().await {
        sum += black_box(n);
    }
    count_of(sum)
}

async fn crossfire(events: u64, capacity: usize) -> u64 {
    let channel = || crossfire::spsc::bounded_async::<u64>(capacity);
    let ((source, numbers), (doubler, doubled)) = (channel(), channel());
    tokio::spawn(async move {
        for n in 0..events {
            source.send(n).await.unwrap();
        }
    });
    tokio::spawn(async move {
        while let Ok(n) = numbers.recv().await {
            doubler.send(n * 2).await.unwrap();
        }
    });
    let mut sum = 0;
    while let Ok(n) = doubled.recv().await {
        sum += black_box(n);
    }
    count_of(sum)
}

async fn vectors(events: u64, length: usize) -> u64 {
    let channel = || mpsc::channel::<Vec<u64>>(2);
    let ((source, mut numbers), (doubler, mut doubled)) = (channel(), channel());
    tokio::spawn(async move {
        for start in (0..events).step_by(length) {
            source.send((start..events.min(start + length as u64)).collect()).await.unwrap();
        }
    });
    tokio::spawn(async move {
        while let Some(group) = numbers.recv().await {
            doubler.send(group.into_iter().map(|n| n * 2).collect()).await.unwrap();
        }
    });
    let mut sum = 0;
    while let Some(group) = doubled.recv().await {
        sum += black_box(group.iter().sum::<u64>());
    }
    count_of(sum)
}

pub fn workloads() -> Vec<Workload> {
    let workload = |name, window: usize, [channels, limit]: [f64; 2]| Workload {
        name,
        events: None,
        contenders: vec![
            Contender::new("stage", move |events| chain(events, window)),
            Contender::new("tokio-mpsc", move |events| tokio_mpsc(events, window)).target(channels),
            Contender::new("crossfire", move |events| crossfire(events, window)).target(channels),
            Contender::new("vectors", move |events| vectors(events, window / 2)).target(limit),
        ],
    };
    vec![workload("chain", 1000, [3.0, 0.9]), workload("chain-small", 10, [1.0, 1.0])]
}
